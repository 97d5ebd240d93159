apiVersion: gbac.dev/v1alpha1
kind: ClusterConnection
metadata: {name: default}
spec:
  redpanda:
    brokers: [redpanda.redpanda-dev.svc:9093]
    adminUrls: [https://redpanda.redpanda-dev.svc:9644]
    tls: {secretName: broker-tls}
    sasl: {mechanism: SCRAM-SHA-512, secretName: broker-admin}
