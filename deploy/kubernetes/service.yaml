# nearcache as a service: clients connect to nearcache:6379. Set the image and NEARCACHE_REDIS.
# Needs Kubernetes 1.30 or later, for the sleep before a stop.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nearcache
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nearcache
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nearcache
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: nearcache
      containers:
        - name: nearcache
          image: nearcache:dev
          env:
            - name: NEARCACHE_REDIS
              value: redis:6379
            - name: NEARCACHE_BIND
              value: 0.0.0.0
            - name: NEARCACHE_HTTP_PORT
              value: "8080"
            - name: NEARCACHE_MAX_MEMORY
              value: 256MiB
            # A client's pool spans replicas, so it may write through one and read through another.
            # Only strict lets it see its own write then; tracked is faster, and lags by one invalidation.
            - name: NEARCACHE_CONSISTENCY
              value: strict
          ports:
            - name: redis
              containerPort: 6380
            - name: http
              containerPort: 8080
          # A restart would not bring Redis back, so only readiness depends on it.
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 3
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # New connections keep coming until every node has heard that the pod is going.
            preStop:
              sleep:
                seconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 768Mi
            limits:
              cpu: "2"
              memory: 768Mi
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
---
apiVersion: v1
kind: Service
metadata:
  name: nearcache
spec:
  selector:
    app.kubernetes.io/name: nearcache
  ports:
    - name: redis
      port: 6379
      targetPort: redis
    - name: http
      port: 8080
      targetPort: http
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nearcache
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: nearcache
