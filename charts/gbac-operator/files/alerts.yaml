groups:
  - name: gbac-operator
    rules:
      - alert: GbacNoLeader
        expr: absent(gbac_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            The operator is absent or has no leader, so no access is granted, revoked or ended by expiresAt.
            See its pods and its log.
      - alert: GbacRevocationWaiting
        expr: max by (connection) (gbac_oldest_revocation_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: Access that was removed or has expired is still on {{ $labels.connection }}. See `kubectl get gbac -A`.
      - alert: GbacCheckFailing
        expr: max by (connection) (gbac_failing_checks) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A check fails on {{ $labels.connection }}. See `kubectl get accessassertions -A`.
      - alert: GbacConnectionNotReady
        expr: max by (connection) (gbac_connection_ready) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The connection {{ $labels.connection }} is not Ready. Its status says why.
      - alert: GbacPassesFailing
        expr: sum by (connection) (rate(gbac_passes_total{result="retry"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator keeps retrying on {{ $labels.connection }}. See `kubectl get gbac -A`.
      - alert: GbacUnmanagedAccess
        expr: >-
          max by (connection) (gbac_entries{state="foreign"})
          > min by (connection) (min_over_time(gbac_entries{state="foreign"}[15m]))
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.connection }} has more ACLs or role members that no object declares than it had.
            Its UnmanagedGrant Events name the new grants, and `gbac plan` lists them all.
      # A counter can appear with its first count already in it, which increase() misses. Hence the `unless` in these two.
      - alert: GbacDrift
        expr: >-
          sum by (connection) (
            (gbac_drifted_entries_total unless gbac_drifted_entries_total offset 15m)
            or increase(gbac_drifted_entries_total[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: Someone removed the operator's ACLs from {{ $labels.connection }}. See the DriftDetected Events.
      - alert: GbacStateRebuilt
        expr: >-
          sum by (cause) (
            (gbac_rebuilds_total unless gbac_rebuilds_total offset 15m) or increase(gbac_rebuilds_total[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            The operator found a fault in itself ({{ $labels.cause }}), and rebuilt its state from the objects.
            Please report this with its log.
      - alert: GbacAdmissionSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(gbac_admission_seconds_bucket[10m]))) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The webhook takes seconds to answer. The API server refuses a change that it has not answered in ten.
