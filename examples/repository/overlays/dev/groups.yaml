# A team's folder names its groups in production. These take their place in development.
apiVersion: gbac.dev/v1alpha1
kind: RoleBinding
metadata: {name: analytics.engineers, namespace: team-analytics}
spec:
  subjects:
    - {kind: Group, name: analytics-developers}
---
apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata: {name: payments.finance, namespace: team-payments}
spec:
  group: payments-developers
