apiVersion: v1
kind: Namespace
metadata: {name: team-analytics}
---
apiVersion: gbac.dev/v1alpha1
kind: Role
metadata: {name: engineers}
spec:
  acls:
    - resource: {type: topic, name: analytics., patternType: prefixed}
      operations: [Read, Write]
    - resource: {type: group, name: analytics., patternType: prefixed}
      operations: [Read]
---
apiVersion: gbac.dev/v1alpha1
kind: RoleBinding
metadata: {name: engineers}
spec:
  roleRef: {name: engineers}
  subjects:
    - {kind: Group, name: Data Engineers}
