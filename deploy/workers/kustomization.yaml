# An autoscaler for the workers of one namespace. It needs none of the rest of deploy/.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - autoscaler.yaml
configMapGenerator:
  - name: tidegate-workers
    files: [tidegate.yaml]
    # The autoscaler follows changes to its file, so they need no new pod.
    options: {disableNameSuffixHash: true}
