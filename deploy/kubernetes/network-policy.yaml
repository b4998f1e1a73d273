# Whoever reaches a Dask scheduler or worker can run code there, so other pods are kept out.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stormgrid
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: stormgrid
  policyTypes: [Ingress]
  ingress:
    - from: # workers listen on ports of their own choosing
        - podSelector:
            matchLabels:
              dask.org/cluster-name: stormgrid
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: stormgrid-client
        - namespaceSelector: # the operator asks the scheduler which workers to retire
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8786}
        - {protocol: TCP, port: 8787}
