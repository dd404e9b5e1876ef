apiVersion: apps/v1
kind: Deployment
metadata:
  name: tidegate-autoscaler
spec:
  replicas: 2
  # Activators find a new autoscaler by DNS, whose answers are cached for up to 30 s.
  minReadySeconds: 40
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: tidegate-autoscaler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tidegate-autoscaler
      annotations:
        tidegate.dev/sidecar-image: localhost/tidegate/queue-proxy:0.1.0
    spec:
      serviceAccountName: tidegate-autoscaler
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tidegate-autoscaler
      containers:
        - name: autoscaler
          image: localhost/tidegate/autoscaler:0.1.0
          args:
            - --kubernetes
            - --link=[::]:9081
            - --webhook=[::]:9443
            - --metrics=[::]:9090
            - --sidecar-image=$(SIDECAR_IMAGE)
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: SIDECAR_IMAGE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['tidegate.dev/sidecar-image']
          ports:
            - {name: link, containerPort: 9081}
            - {name: webhook, containerPort: 9443}
            - {name: metrics, containerPort: 9090}
          # The port answers once the cluster has been read and there is a certificate.
          startupProbe:
            httpGet: {scheme: HTTPS, port: webhook, path: /live}
            periodSeconds: 1
            failureThreshold: 600
          livenessProbe:
            httpGet: {scheme: HTTPS, port: webhook, path: /live}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {scheme: HTTPS, port: webhook, path: /ready}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
---
# One address for each autoscaler, since an activator reports to all of them.
apiVersion: v1
kind: Service
metadata:
  name: tidegate-autoscalers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tidegate-autoscaler
  ports:
    - {name: link, port: 9081}
---
# The autoscaler writes the token that activators must send.
apiVersion: v1
kind: Secret
metadata:
  name: tidegate-link
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tidegate-autoscaler
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tidegate-autoscaler
