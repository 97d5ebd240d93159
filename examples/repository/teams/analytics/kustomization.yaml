apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: team-analytics
namePrefix: analytics.  # which keeps the names of its roles within its limits
components: [../../role-references]
resources: [access.yaml]
