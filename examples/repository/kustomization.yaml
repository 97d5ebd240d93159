apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [overlays/prod]  # the root stands for production
