# After adding or removing a key here, `make generate` brings values.schema.json up to date.

# Only a parent chart reads this, through `condition: gbac-operator.enabled` on its dependency.
enabled: true

# The spec of the ClusterConnection `default`, which the operator creates and updates. One that someone else made or
# edited is left alone. Keep this empty to manage the connection yourself.
connection: {}
  # redpanda:
  #   brokers: [redpanda.redpanda.svc:9093]
  #   adminUrls: [https://redpanda.redpanda.svc:9644]
  #   tls: {secretName: broker-tls}
  #   sasl: {mechanism: SCRAM-SHA-512, secretName: broker-admin}

image:
  # Build it from the Dockerfile, and put it where your nodes can pull it.
  repository: gbac-operator
  # Empty means the chart's appVersion.
  tag: ""
  # Such as sha256:4f53…, which then replaces the tag.
  digest: ""
  pullPolicy: IfNotPresent
  # Such as [{name: my-registry}].
  pullSecrets: []

# One replica writes, and all answer admission. With only one, no policy can be edited while it restarts.
replicas: 2

# Memory grows with the number of objects, so there is no limit by default.
resources:
  requests: {cpu: 100m, memory: 256Mi}

# Log at debug level.
verbose: false

# More environment variables, as in a pod's spec: [{name: HTTPS_PROXY, value: "http://proxy.example.com:3128"}].
extraEnv: []

serviceAccount:
  # Set this to false to use an account that exists. The chart binds its roles to the account in either case.
  create: true
  name: gbac-operator
  # For an account that the chart creates.
  annotations: {}

# Listen on the node's own address, for a cluster whose API server cannot reach pods. Each replica then needs a node
# on which webhook.port and metrics.port are free.
hostNetwork: false

uninstallHook:
  # When its Job gives up. Keep this below the --timeout of helm uninstall, which is five minutes by default.
  deadlineSeconds: 180

crds:
  # Install and upgrade the CRDs with the chart. An uninstall always leaves them.
  install: true

webhook:
  # The API server connects to the pods on this port. On private GKE clusters and on EKS, see docs/reference/chart.md.
  port: 9443
  certManager:
    # Take the certificate from cert-manager. Otherwise the operator keeps a CA of its own.
    enabled: false
    # An issuer of yours that fills in ca.crt, such as {kind: ClusterIssuer, name: internal}. Empty makes one.
    issuerRef: {}

metrics:
  # It serves the probes too.
  port: 8080
  serviceMonitor:
    # This and `alerts` need the Prometheus Operator's CRDs. The labels are those that your Prometheus selects by.
    enabled: false
    labels: {}
  alerts:
    enabled: false
    labels: {}
  dashboard:
    # A ConfigMap, with the labels that Grafana's sidecar looks for.
    enabled: false
    labels: {grafana_dashboard: "1"}

networkPolicy:
  enabled: false
  # Peers that may reach each port; empty means anyone. The API server must be among the webhook's.
  webhookFrom: []
  metricsFrom: []
  # Egress rules; empty means no limit. Cover DNS, the API server, the brokers and any token endpoint.
  egress: []

podDisruptionBudget:
  # Let a drain take one replica at a time.
  enabled: true

# These go into the pods as they are. Replicas prefer different nodes in any case.
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# Any field of a pod's securityContext. Unless you set them, runAsNonRoot is true and seccompProfile is RuntimeDefault.
# On OpenShift, which assigns the user and the group, set these two to null.
podSecurityContext:
  runAsUser: 65532
  runAsGroup: 65532
