# Defaults for every service: the keys of Knative's config-autoscaler, or any setting by its name.
# It has no `data` here, so applying this file again keeps what you have set.
apiVersion: v1
kind: ConfigMap
metadata:
  name: config-autoscaler
  labels:
    tidegate.dev/defaults: "true"
