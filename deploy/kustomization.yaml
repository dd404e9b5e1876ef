apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tidegate-system
resources:
  - namespace.yaml
  - rbac.yaml
  - defaults.yaml
  - autoscaler.yaml
  - activator.yaml
  - webhook.yaml
  - network-policy.yaml
configurations:
  - sidecar-image.yaml
