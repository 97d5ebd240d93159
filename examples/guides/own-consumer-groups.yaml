apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata: {name: analysts}
spec:
  group: analysts
  acls:
    - resource: {type: group, name: reports., patternType: prefixed}
      operations: [Read]
