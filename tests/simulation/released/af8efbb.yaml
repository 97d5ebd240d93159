# What release af8efbb left in a real kube-apiserver and on a real Kafka. Do not edit it: users have this stored.
crds: {AccessAssertion: c15de3d8-4753-4a90-9258-903d3443cdff, ClusterConnection: a98f88ff-beb1-4ab3-af58-5d0f9cdaaa52, RoleBinding: 4800b0af-bdc4-443a-9682-30a5193ea53c,
  Role: ccfbda99-df73-453c-a576-3bbbbe449986, GroupACL: 61a003b8-d8e4-4b30-8e64-00bad8cfb949, UserACL: 3ce5e4b7-931b-4109-85ad-45ef673dd18f}
objects:
- apiVersion: gbac.dev/v1alpha1
  kind: ClusterConnection
  metadata: {creationTimestamp: '2026-12-25T00:32:56Z', generation: 1, name: default, uid: 3e0952b7-7dc5-46e0-b340-91498ef8e7d1}
  spec:
    kafka:
      allowPlainHttp: false
      brokers: ['127.0.0.1:41381']
      sasl: {mechanism: PLAIN, secretName: broker-admin}
    mode: Apply
    resyncInterval: 1s
  status:
    clusterId: Z101zzr4SqeTVOpjOmommQ
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:57Z', message: 'The operator is connected, and applies the policy. Apache Kafka
        stores Group: ACLs, but enforces them only with a group-aware authorizer', observedGeneration: 1, reason: Connected,
      status: 'True', type: Ready}
    entries: {foreign: 1, managed: 8, toCreate: 0, toDelete: 0}
    foreignSample: ['allow Group:g3 Read on topic "b-0"']
    ledger: gbac-ledger-991575602f845849
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    creationTimestamp: '2026-12-25T00:32:59Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: expired
    namespace: default
    uid: 9827dd32-8b86-4d00-aab9-8226d3069e19
  spec:
    acls:
    - operations: [Read]
      resource: {name: b-0, type: topic}
    connection: default
    expiresAt: '2026-12-25T00:33:04Z'
    group: g2
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: 'This object has expired. Removed this object''s ACLs from the
        broker, except those that another object also declares', observedGeneration: 1, reason: Expired, status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    creationTimestamp: '2026-12-25T00:32:57Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: grant
    namespace: default
    uid: de23de5c-e540-4671-953f-f62569c803cc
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
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 2 ACLs, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    annotations: {gbac.dev/deletion-policy: Orphan}
    creationTimestamp: '2026-12-25T00:32:57Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: orphan
    namespace: default
    uid: 4a6a3af1-2766-4e66-b6cf-909d1d66c174
  spec:
    acls:
    - operations: [Read]
      resource: {name: a-1, type: topic}
    connection: default
    group: g2
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 1 ACL, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: GroupACL
  metadata:
    creationTimestamp: '2026-12-25T00:32:57Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: shared
    namespace: default
    uid: 9fb8184b-5c30-4883-bf95-d94c28301ff5
  spec:
    acls:
    - operations: [Read]
      resource: {name: p-, patternType: prefixed, type: topic}
    connection: default
    group: g0
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 1 ACL, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: UserACL
  metadata:
    creationTimestamp: '2026-12-25T00:32:59Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: for-now
    namespace: default
    uid: 620cfd7c-6b65-4734-a0bb-795b15a90bd3
  spec:
    acls:
    - operations: [Read]
      resource: {name: b-0, type: topic}
    connection: default
    expiresAt: '2999-01-01T00:00:00Z'
    user: svc0
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 1 ACL, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
- apiVersion: gbac.dev/v1alpha1
  kind: Role
  metadata:
    creationTimestamp: '2026-12-25T00:32:57Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: readers
    namespace: default
    uid: d5c6ed75-40b9-4549-abed-ed8aabed2c72
  spec:
    acls:
    - operations: [Read, Write]
      resource: {name: a-0, type: topic}
    connection: default
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 4 ACLs, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
    principal: RedpandaRole:readers
- apiVersion: gbac.dev/v1alpha1
  kind: RoleBinding
  metadata:
    creationTimestamp: '2026-12-25T00:32:57Z'
    finalizers: [gbac.dev/revoke]
    generation: 1
    name: members
    namespace: default
    uid: 6559b14f-df68-4d9a-b31d-0192b401cc0e
  spec:
    connection: default
    roleRef: {kind: Role, name: readers}
    subjects:
    - {kind: Group, name: g1}
    - {kind: User, name: svc0}
  status:
    conditions:
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker has this object's 4 ACLs, observedGeneration: 1, reason: InSync,
      status: 'True', type: Ready}
    observedGeneration: 1
    principal: RedpandaRole:readers
- apiVersion: gbac.dev/v1alpha1
  kind: AccessAssertion
  metadata: {creationTimestamp: '2026-12-25T00:32:57Z', generation: 1, name: keep-out, namespace: default, uid: 5fc4b7ab-87a5-4ae4-a3c2-e1bd21268880}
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
    - {lastTransitionTime: '2026-12-25T00:32:59Z', message: The broker's ACLs pass 1 of 1 check, observedGeneration: 1, reason: ChecksHold,
      status: 'True', type: Ready}
    observedGeneration: 1
configMaps:
- metadata:
    name: gbac-ledger-991575602f845849-0
    namespace: gbac-system
    uid: ea9bc283-822b-41df-a11d-bea701a3e312
    creationTimestamp: '2026-12-25T00:32:57Z'
    labels: {app.kubernetes.io/managed-by: gbac-operator, gbac.dev/ledger: ed954e41fa3f395c}
  data: {ledger.json: '{"format":1,"connection":"default","clusterId":"Z101zzr4SqeTVOpjOmommQ","installation":"4c637742bb3483dd","shards":1,"owners":{"GroupACL/default/grant":[["Group:g0","allow","Read","topic","prefixed","p-","*"],["Group:g0","deny","Read","topic","literal","p-0","*"]],"GroupACL/default/orphan":[["Group:g2","allow","Read","topic","literal","a-1","*"]],"GroupACL/default/shared":[["Group:g0","allow","Read","topic","prefixed","p-","*"]],"Role/default/readers":[["Group:g1","allow","Read","topic","literal","a-0","*"],["Group:g1","allow","Write","topic","literal","a-0","*"],["User:svc0","allow","Read","topic","literal","a-0","*"],["User:svc0","allow","Write","topic","literal","a-0","*"]],"RoleBinding/default/members":[["Group:g1","allow","Read","topic","literal","a-0","*"],["Group:g1","allow","Write","topic","literal","a-0","*"],["User:svc0","allow","Read","topic","literal","a-0","*"],["User:svc0","allow","Write","topic","literal","a-0","*"]],"Tombstone//":[["Group:g3","allow","Read","topic","literal","p-1","*"]],"UserACL/default/for-now":[["User:svc0","allow","Read","topic","literal","b-0","*"]]}}',
    notes.json: '{"AccessAssertion/default/keep-out":"{\"assertion\":{\"connection\":\"default\",\"enforcement\":\"Deny\",\"checks\":[{\"name\":\"g0-stays-out\",\"who\":{\"groups\":[\"g0\"]},\"resource\":{\"type\":\"topic\",\"name\":\"p-0\"},\"operations\":[\"Read\"],\"expect\":\"denied\"}]},\"everywhere\":true}","ClusterConnection//default":"{\"settings\":{\"addresses\":\"5681876e0bc8f05a\",\"enforcesRanges\":true},\"crds\":{\"AccessAssertion\":\"c15de3d8-4753-4a90-9258-903d3443cdff\",\"GroupACL\":\"61a003b8-d8e4-4b30-8e64-00bad8cfb949\",\"Role\":\"ccfbda99-df73-453c-a576-3bbbbe449986\",\"RoleBinding\":\"4800b0af-bdc4-443a-9682-30a5193ea53c\",\"UserACL\":\"3ce5e4b7-931b-4109-85ad-45ef673dd18f\"}}","GroupACL/default/expired":"{\"expired\":1798158784.0}","GroupACL/default/orphan":"{\"orphan\":\"4a6a3af1-2766-4e66-b6cf-909d1d66c174\"}"}'}
acls:
- ['Group:g0', allow, Read, topic, prefixed, p-, '*']
- ['Group:g0', deny, Read, topic, literal, p-0, '*']
- ['Group:g1', allow, Read, topic, literal, a-0, '*']
- ['Group:g1', allow, Write, topic, literal, a-0, '*']
- ['Group:g2', allow, Read, topic, literal, a-1, '*']
- ['Group:g3', allow, Read, topic, literal, b-0, '*']
- ['User:svc0', allow, Read, topic, literal, a-0, '*']
- ['User:svc0', allow, Read, topic, literal, b-0, '*']
- ['User:svc0', allow, Write, topic, literal, a-0, '*']
