# Only NearcacheDown depends on the name of the scrape job.
groups:
  - name: nearcache
    rules:
      - alert: NearcacheDown
        expr: up{job="nearcache"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: NearcacheBackendDown
        expr: nearcache_backend_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.node }}. Its log has the cause."

      - alert: NearcacheNotTracking
        expr: nearcache_backend_tracking{state=~"lost|refused"} == 1 and ignoring (state) nearcache_backend_up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Tracking is {{ $labels.state }} on {{ $labels.node }}, so every read goes to Redis."

      - alert: NearcacheWrongHits
        expr: increase(nearcache_verify_mismatches_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} served a hit that differed from Redis. Its log names the key; --caching off stops hits."

      - alert: NearcacheBackendErrors
        expr: increase(nearcache_backend_errors_total[5m]) > 5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Connections to {{ $labels.node }} keep failing."

      - alert: NearcacheBackendSlow
        expr: histogram_quantile(0.99, rate(nearcache_backend_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The p99 round trip to {{ $labels.node }} is above 100 ms. See its SLOWLOG."

      - alert: NearcacheClientsNearLimit
        expr: nearcache_clients / nearcache_max_clients > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is above 90% of --max-clients."

      - alert: NearcacheRejectingClients
        expr: increase(nearcache_rejected_clients_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} turns clients away. Raise --max-clients."

      - alert: NearcacheDroppingClients
        expr: increase(nearcache_dropped_clients_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} closed a client that did not read its replies."

      - alert: NearcacheLowHitRatio
        expr: >-
          (rate(nearcache_hits_total[15m]) + rate(nearcache_shadow_hits_total[15m]))
          / (rate(nearcache_hits_total[15m]) + rate(nearcache_misses_total[15m])) < 0.2
          and rate(nearcache_misses_total[15m]) > 10
        for: 30m
        labels:
          severity: info
        annotations:
          summary: "Under 20% of reads hit on {{ $labels.instance }}. NEARCACHE REPORT says why."
