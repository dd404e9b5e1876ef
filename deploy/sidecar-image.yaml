# Lets an overlay's `images` reach the sidecar's image, which no container here runs.
images:
  - kind: Deployment
    path: spec/template/metadata/annotations/tidegate.dev\/sidecar-image
