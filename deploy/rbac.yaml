apiVersion: v1
kind: ServiceAccount
metadata:
  name: tidegate-autoscaler
---
# The activator has no rights, and no token.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tidegate-activator
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tidegate-autoscaler
rules:
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [get, list, watch]
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [patch]
  - apiGroups: [autoscaling]
    resources: [horizontalpodautoscalers]
    verbs: [list, watch]
  # `patch` is for the deletion cost.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  # `patch` gives a Service its selector when a workload opts out.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch, create, patch]
  - apiGroups: [""]
    resources: [services/status]
    verbs: [patch]
  # What a removed selector leaves behind.
  - apiGroups: [""]
    resources: [endpoints]
    verbs: [delete]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [tidegate-webhook]
    verbs: [list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tidegate-autoscaler
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: tidegate-autoscaler
subjects:
  - kind: ServiceAccount
    name: tidegate-autoscaler
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tidegate-autoscaler
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [config-autoscaler]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [tidegate-link, tidegate-webhook]
    verbs: [list, watch, patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [tidegate-autoscaler]
    verbs: [get, update]
  # RBAC cannot limit `create` by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tidegate-autoscaler
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tidegate-autoscaler
subjects:
  - kind: ServiceAccount
    name: tidegate-autoscaler
