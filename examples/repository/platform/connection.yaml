# Kept here, not in the chart's values, so that CI sees each team's limits. Each overlay adds its broker's address.
apiVersion: gbac.dev/v1alpha1
kind: ClusterConnection
metadata: {name: default}
spec:
  grantDelay: 5s  # so that a commit's denies and checks arrive before its grants are written
  warnOnlyFor: [system:serviceaccount:flux-system:kustomize-controller]
  tenants:
    - {namespaces: [platform], unrestricted: true}
    - namespaces: ["team-*"]
      topics: ["{team}."]
      consumerGroups: ["{team}."]
      transactionalIds: ["{team}."]
      roles: ["{team}."]
      reservedPrincipals: ["Group:everyone", "Group:sre*"]
