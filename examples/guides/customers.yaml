apiVersion: gbac.dev/v1alpha1
kind: AccessAssertion
metadata: {name: customers}
spec:
  checks:
    - name: only-support-reads
      who: {anyoneExcept: ["Group:support"]}
      resource: {type: topic, name: customers}
      operations: [Read]
      expect: denied
