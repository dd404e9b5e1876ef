# Lets an overlay's `images` reach the ConfigMap.
images:
  - kind: ConfigMap
    path: data/queue-sidecar-image
