# Whoever reaches a Dask port can run code there, so only the job and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: clearscene
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: clearscene
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: clearscene
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
