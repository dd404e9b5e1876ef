apiVersion: v1
kind: Namespace
metadata:
  name: tidegate-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
    # For users' NetworkPolicies, and for the webhook of the defaults.
    tidegate.dev/system: "true"
