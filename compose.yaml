# Redis with nearcache in front. Nothing here has a password, so every port is published on loopback only.
#
#   docker compose up --build --wait
#   docker compose --profile monitoring up --build --wait    # with Prometheus and Grafana
#   make test-docker
name: nearcache

services:
  redis:
    image: redis:7-alpine
    ports:
      - "127.0.0.1:${REDIS_PORT:-6379}:6379"
    volumes:
      - redis-data:/data
    healthcheck:
      test: ["CMD", "redis-cli", "-e", "ping"]
      interval: 2s
      timeout: 2s
      retries: 15
    restart: unless-stopped

  nearcache:
    build: .
    environment:
      NEARCACHE_REDIS: redis:6379
      NEARCACHE_SIZE: ${CACHE_SIZE:-100000}
      NEARCACHE_TTL: ${GLOBAL_EXPIRY:-60s}
    ports:
      - "127.0.0.1:${PROXY_PORT:-6380}:6380"
      - "127.0.0.1:${HTTP_PORT:-8080}:8080"
    depends_on:
      redis:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  test:
    profiles: [test]
    build:
      context: .
      target: source
    command: ["go", "test", "-count=1", "-tags", "alltools", "./resp_test/..."]
    environment:
      NEARCACHE_TEST_PROXY: nearcache:6380
      NEARCACHE_TEST_REDIS: redis:6379
    depends_on:
      nearcache:
        condition: service_healthy

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    ports:
      - "127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
    depends_on:
      nearcache:
        condition: service_healthy

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/nearcache.json
    ports:
      - "127.0.0.1:${GRAFANA_PORT:-3000}:3000"
    volumes:
      - ./deploy/grafana/datasource.yaml:/etc/grafana/provisioning/datasources/nearcache.yaml:ro
      - ./deploy/grafana/provider.yaml:/etc/grafana/provisioning/dashboards/nearcache.yaml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/nearcache.json:ro
    depends_on:
      - prometheus

volumes:
  redis-data:
