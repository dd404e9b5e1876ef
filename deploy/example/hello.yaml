# Tidegate adds the Service `hello`. Leave `replicas` out, since Tidegate sets it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hello
  labels:
    tidegate.dev/enabled: "true"
  annotations:
    tidegate.dev/container-concurrency: "10"
    autoscaling.knative.dev/max-scale: "8"
spec:
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app: hello
  template:
    metadata:
      labels:
        app: hello
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: hello
          image: python:3-alpine
          command: [python3, -m, http.server, --directory, /usr/share, "8000"]
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {port: http, path: /}
          resources:
            requests: {cpu: 50m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
