# Swaps the sidecar of an installed Knative Serving, and changes nothing else of its settings:
#   kubectl apply --server-side --force-conflicts -k deploy/knative
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - config-deployment.yaml
configurations:
  - sidecar-image.yaml
