apiVersion: v1
kind: Namespace
metadata: {name: team-payments}
---
apiVersion: gbac.dev/v1alpha1
kind: Role
metadata: {name: writers}
spec:
  acls:
    - resource: {type: topic, name: payments., patternType: prefixed}
      operations: [Write]
---
apiVersion: gbac.dev/v1alpha1
kind: RoleBinding
metadata: {name: writers}
spec:
  roleRef: {name: writers}
  subjects:
    - {kind: User, name: payments-service}
---
apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata: {name: finance}
spec:
  group: finance
  acls:
    - resource: {type: topic, name: payments.settled}
      operations: [Read]
    - resource: {type: group, name: payments.finance}
      operations: [Read]
