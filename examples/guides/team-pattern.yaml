spec:
  tenants:
    - {namespaces: [default], unrestricted: true}
    - {namespaces: ["team-*"], topics: ["{team}."], consumerGroups: ["{team}."], roles: ["{team}."]}
