apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# No `namespace` here: Kustomize would give one to the ClusterConnection too.
resources: [namespace.yaml, connection.yaml, checks.yaml]
