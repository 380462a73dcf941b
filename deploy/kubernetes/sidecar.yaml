# nearcache beside an application, which connects to 127.0.0.1:6380. Set both images and NEARCACHE_REDIS.
# Needs Kubernetes 1.29 or later.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: my-app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: my-app
    spec:
      initContainers:
        - name: nearcache
          image: nearcache:dev
          # This makes it a sidecar: it starts before the application and stops after it.
          restartPolicy: Always
          env:
            - name: NEARCACHE_REDIS
              value: redis:6379
            # Only the pod can connect. For a Prometheus outside it, bind 0.0.0.0 and add a NetworkPolicy.
            - name: NEARCACHE_BIND
              value: 127.0.0.1
            # The pod's containers share their ports, and 8080 is often the application's.
            - name: NEARCACHE_HTTP_PORT
              value: "6381"
            - name: NEARCACHE_MAX_MEMORY
              value: 64MiB
          # The kubelet sends httpGet to the pod's address, which does not reach loopback.
          # This check needs Redis, so it is no liveness probe: a restart would not bring Redis back.
          startupProbe:
            exec:
              command: ["/nearcache", "--health-check"]
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 120
          # Remove this if the application should get traffic while Redis is down.
          readinessProbe:
            exec:
              command: ["/nearcache", "--health-check"]
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 256Mi
            limits:
              cpu: "1"
              memory: 256Mi
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
      containers:
        - name: my-app
          image: my-app:latest
          env:
            - name: REDIS_URL
              value: redis://127.0.0.1:6380
