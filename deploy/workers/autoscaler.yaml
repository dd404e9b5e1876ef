apiVersion: apps/v1
kind: Deployment
metadata:
  name: tidegate-workers
spec:
  # Two would both write the counts.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: tidegate-workers
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tidegate-workers
    spec:
      serviceAccountName: tidegate-workers
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: autoscaler
          image: localhost/tidegate/autoscaler:0.1.0
          args: [/etc/tidegate/tidegate.yaml]
          envFrom:
            - secretRef: {name: tidegate-workers, optional: true}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: file, mountPath: /etc/tidegate, readOnly: true}
            - {name: state, mountPath: /var/lib/tidegate}
      volumes:
        - {name: file, configMap: {name: tidegate-workers}}
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tidegate-workers
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tidegate-workers
rules:
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tidegate-workers
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: tidegate-workers}
subjects:
  - {kind: ServiceAccount, name: tidegate-workers}
