apiVersion: apps/v1
kind: Deployment
metadata:
  name: tidegate-activator
spec:
  replicas: 2
  # Time for every node to learn of a new activator, before an old one goes.
  minReadySeconds: 5
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: tidegate-activator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tidegate-activator
    spec:
      serviceAccountName: tidegate-activator
      # A little longer than --drain-timeout. The pod goes as soon as its requests have ended.
      terminationGracePeriodSeconds: 3630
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
              app.kubernetes.io/name: tidegate-activator
      containers:
        - name: activator
          image: localhost/tidegate/activator:0.1.0
          # Each service also gets a port of its own, from 10000 to 29999.
          args:
            - --name=$(POD_NAME)
            - --listen=[::]:8012
            - --peer-listen=[$(POD_IP)]:8014
            - --admin=[::]:9090
            - --autoscalers=tidegate-autoscalers:9081
            - --link-token-file=/var/run/secrets/tidegate/token
            - --quiet-period=20s
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - {name: shared, containerPort: 8012}
            - {name: peers, containerPort: 8014}
            - {name: admin, containerPort: 9090}
          livenessProbe:
            httpGet: {port: admin, path: /live}
            timeoutSeconds: 5
            terminationGracePeriodSeconds: 30
          readinessProbe:
            httpGet: {port: admin, path: /ready}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 64Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: link, mountPath: /var/run/secrets/tidegate, readOnly: true}
      volumes:
        # Naming the key makes the pod wait until the autoscaler has written it.
        - name: link
          secret:
            secretName: tidegate-link
            items:
              - {key: token, path: token}
---
# The shared port, which routes by host or by Knative's revision headers.
apiVersion: v1
kind: Service
metadata:
  name: tidegate-activator
spec:
  selector:
    app.kubernetes.io/name: tidegate-activator
  ports:
    - {name: http, port: 80, targetPort: shared}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tidegate-activator
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tidegate-activator
