# Bound to no one, and not aggregated: the right to edit a namespace must not bring the right to grant broker access.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gbac-reader
  labels: {{- include "gbac.labels" . | nindent 4 }}
rules:
  - apiGroups: [gbac.dev]
    resources: [clusterconnections, groupacls, useracls, gbacroles, gbacrolebindings, accessassertions]
    verbs: [get, list, watch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]  # to tell whether an operator leads
    resourceNames: [gbac-operator]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gbac-author
  labels: {{- include "gbac.labels" . | nindent 4 }}
rules:
  - apiGroups: [gbac.dev]
    resources: [groupacls, useracls, gbacroles, gbacrolebindings, accessassertions]
    verbs: [get, list, watch, create, update, patch, delete]
