apiVersion: v1
kind: Service
metadata:
  name: tidegate-webhook
spec:
  selector:
    app.kubernetes.io/name: tidegate-autoscaler
  ports:
    - {name: https, port: 443, targetPort: webhook}
---
# The autoscaler writes its certificates here, and each webhook's `caBundle` below.
apiVersion: v1
kind: Secret
metadata:
  name: tidegate-webhook
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: tidegate-webhook
webhooks:
  # Checks the settings and stamps the pod template. It also sees the update that opts out.
  - name: workloads.tidegate.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    clientConfig:
      service: {name: tidegate-webhook, namespace: tidegate-system, path: /review}
    rules:
      - apiGroups: [apps]
        apiVersions: [v1]
        resources: [deployments, statefulsets]
        operations: [CREATE, UPDATE]
    objectSelector:
      matchExpressions:
        - {key: tidegate.dev/enabled, operator: Exists}
        - {key: tidegate.dev/enabled, operator: NotIn, values: ["false"]}
  # Adds the sidecar to the pods of a stamped template.
  - name: pods.tidegate.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    clientConfig:
      service: {name: tidegate-webhook, namespace: tidegate-system, path: /review}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
    objectSelector:
      matchExpressions:
        - {key: tidegate.dev/service, operator: Exists}
  # Checks the defaults, but must not stand in the way of an install.
  - name: defaults.tidegate.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    clientConfig:
      service: {name: tidegate-webhook, namespace: tidegate-system, path: /review}
    timeoutSeconds: 3
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [configmaps]
        operations: [CREATE, UPDATE]
    namespaceSelector:
      matchLabels:
        tidegate.dev/system: "true"
    objectSelector:
      matchLabels:
        tidegate.dev/defaults: "true"
