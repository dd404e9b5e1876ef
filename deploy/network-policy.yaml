apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tidegate-autoscaler
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tidegate-autoscaler
  policyTypes: [Ingress]
  ingress:
    # No selector can name the API server.
    - ports:
        - {protocol: TCP, port: 9443}
    - ports:
        - {protocol: TCP, port: 9081}
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tidegate-activator
    # Label the namespace that Prometheus runs in.
    - ports:
        - {protocol: TCP, port: 9090}
      from:
        - namespaceSelector:
            matchLabels:
              tidegate.dev/scraper: "true"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tidegate-activator
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tidegate-activator
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {protocol: TCP, port: 8012}
        - {protocol: TCP, port: 10000, endPort: 29999}
    - ports:
        - {protocol: TCP, port: 8014}
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tidegate-activator
    # Label the namespace that Prometheus runs in.
    - ports:
        - {protocol: TCP, port: 9090}
      from:
        - namespaceSelector:
            matchLabels:
              tidegate.dev/scraper: "true"
