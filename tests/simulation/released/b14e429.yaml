# What release b14e429 left in a real kube-apiserver and on a real Kafka. Do not edit it: users have this stored.
crds: {AccessAssertion: f3ae4925-b13b-434b-8220-1bda518fe6d5, ClusterConnection: 9b607204-d0a2-425b-8806-c06adedce55e, RoleBinding: 97cd1492-711b-45e1-b311-35b60cc07cde,
  Role: f6911666-2cfc-4881-9066-982c905b43f0, GroupACL: 0830523c-efdf-4a8f-8783-fb07d00182d8}
objects:
- apiVersion: gbac.dev/v1alpha1
  kind: ClusterConnection
  metadata: {creationTimestamp: '2026-12-25T00:38:49Z', generation: 1, name: default, uid: 668de492-9d0d-4e9a-8e63-cf746a0c4568}
  spec:
    kafka:
      allowPlainHttp: false
      brokers: ['127.0.0.1:33099']
      sasl: {mechanism: PLAIN, secretName: broker-admin}
    mode: Apply
    resyncInterval: 1s
  status:
    clusterId: Zz6B7-_sRzK-OxyMfcklvw
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:50Z', message: 'connected and applying. Apache Kafka stores Group: ACLs, but
        enforces them only with a group-aware authorizer', observedGeneration: 1, reason: Connected, status: 'True', type: Ready}
    entries: {foreign: 1, managed: 7, toCreate: 0, toDelete: 0}
    foreignSample: ['allow Group:g3 Read on topic "b-0"']
    ledger: gbac-ledger-636deb1cb541f601
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    creationTimestamp: '2026-12-25T00:38:50Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: grant
    namespace: default
    uid: 77f7d9c5-b8ca-4c25-8642-6b3f2d257ac1
  spec:
    acls:
    - operations: [Read]
      resource: {name: p-, patternType: prefixed, type: topic}
    - operations: [Read]
      resource: {name: p-0, type: topic}
      type: deny
    connection: default
    group: g0
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:50Z', message: 2 entries on the broker, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    annotations: {gbac.dev/deletion-policy: Orphan}
    creationTimestamp: '2026-12-25T00:38:50Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: orphan
    namespace: default
    uid: 0f1e3d7d-f623-45a3-bdf5-607dcb73b821
  spec:
    acls:
    - operations: [Read]
      resource: {name: a-1, type: topic}
    connection: default
    group: g2
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:51Z', message: 1 entry on the broker, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    creationTimestamp: '2026-12-25T00:38:50Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: shared
    namespace: default
    uid: 2d29aa76-236d-4174-a278-bd6aa95b3a53
  spec:
    acls:
    - operations: [Read]
      resource: {name: p-, patternType: prefixed, type: topic}
    connection: default
    group: g0
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:51Z', message: 1 entry on the broker, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: Role
  metadata:
    creationTimestamp: '2026-12-25T00:38:50Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: readers
    namespace: default
    uid: 7ba41ecd-85c1-4795-87c5-9480a20f9637
  spec:
    acls:
    - operations: [Read, Write]
      resource: {name: a-0, type: topic}
    connection: default
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:51Z', message: 4 entries on the broker, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
    principal: RedpandaRole:readers
- apiVersion: gbac.dev/v1alpha1
  kind: RoleBinding
  metadata:
    creationTimestamp: '2026-12-25T00:38:50Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: members
    namespace: default
    uid: 1ae99076-804f-4ade-9fcb-c317730e255f
  spec:
    connection: default
    roleRef: {kind: Role, name: readers}
    subjects:
    - {kind: Group, name: g1}
    - {kind: User, name: svc0}
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:51Z', message: 4 entries on the broker, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
    principal: RedpandaRole:readers
- apiVersion: gbac.dev/v1alpha1
  kind: AccessAssertion
  metadata: {creationTimestamp: '2026-12-25T00:38:50Z', generation: 1, name: keep-out, namespace: default, uid: 4bbcd87c-19d9-4c00-a15b-d956b6c091fc}
  spec:
    checks:
    - expect: denied
      name: g0-stays-out
      operations: [Read]
      resource: {name: p-0, type: topic}
      who:
        groups: [g0]
    connection: default
    enforcement: Deny
  status:
    checks:
    - {holds: true, name: g0-stays-out}
    conditions:
    - {lastTransitionTime: '2026-12-25T00:38:51Z', message: 1 of 1 check met on the broker, observedGeneration: 1, reason: ChecksHold,
      status: 'True', type: Ready}
    observedGeneration: 1
configMaps:
- metadata:
    name: gbac-ledger-636deb1cb541f601-0
    namespace: gbac-system
    uid: 4892d389-0b3d-4c62-a9ab-ba336bd818b2
    creationTimestamp: '2026-12-25T00:38:50Z'
    labels: {app.kubernetes.io/managed-by: gbac-operator, gbac.dev/ledger: ed954e41fa3f395c}
  data: {ledger.json: '{"format":1,"connection":"default","clusterId":"Zz6B7-_sRzK-OxyMfcklvw","installation":"2189900650d537d1","shards":1,"owners":{"GroupACL/default/grant":[["Group:g0","allow","Read","topic","prefixed","p-","*"],["Group:g0","deny","Read","topic","literal","p-0","*"]],"GroupACL/default/orphan":[["Group:g2","allow","Read","topic","literal","a-1","*"]],"GroupACL/default/shared":[["Group:g0","allow","Read","topic","prefixed","p-","*"]],"Role/default/readers":[["Group:g1","allow","Read","topic","literal","a-0","*"],["Group:g1","allow","Write","topic","literal","a-0","*"],["User:svc0","allow","Read","topic","literal","a-0","*"],["User:svc0","allow","Write","topic","literal","a-0","*"]],"RoleBinding/default/members":[["Group:g1","allow","Read","topic","literal","a-0","*"],["Group:g1","allow","Write","topic","literal","a-0","*"],["User:svc0","allow","Read","topic","literal","a-0","*"],["User:svc0","allow","Write","topic","literal","a-0","*"]],"Tombstone//":[["Group:g3","allow","Read","topic","literal","p-1","*"]]}}'}
acls:
- ['Group:g0', allow, Read, topic, prefixed, p-, '*']
- ['Group:g0', deny, Read, topic, literal, p-0, '*']
- ['Group:g1', allow, Read, topic, literal, a-0, '*']
- ['Group:g1', allow, Write, topic, literal, a-0, '*']
- ['Group:g2', allow, Read, topic, literal, a-1, '*']
- ['Group:g3', allow, Read, topic, literal, b-0, '*']
- ['User:svc0', allow, Read, topic, literal, a-0, '*']
- ['User:svc0', allow, Write, topic, literal, a-0, '*']
