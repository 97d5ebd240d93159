apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata: {name: shared-with-analysts}
spec:
  group: analysts
  acls:
    - resource: {type: topic, name: orders.placed}
      operations: [Read]
