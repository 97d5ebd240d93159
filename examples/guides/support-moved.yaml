apiVersion: gbac.dev/v1alpha1
kind: Role
metadata: {name: support, namespace: care}
spec:
  roleName: care.support
  acls:
    - resource: {type: topic, name: tickets}
      operations: [Read]
    - resource: {type: group, name: tickets}
      operations: [Read]
---
apiVersion: gbac.dev/v1alpha1
kind: RoleBinding
metadata: {name: support, namespace: care}
spec:
  roleRef: {name: support}
  subjects:
    - {kind: Group, name: customer-care}
