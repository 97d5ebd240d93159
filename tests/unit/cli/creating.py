"""Tenants for the tests of `gbac create`, and its manifests in short."""

from tests.manifests import (
    kafka_connection,
)

SHOP = {"namespaces": ["shop"], "topics": ["shop."], "consumerGroups": ["shop."], "roles": ["shop-"]}
ADS = {"namespaces": ["ads"], "topics": ["ads."], "consumerGroups": ["ads."], "roles": ["ads-"]}
PLATFORM = {"namespaces": ["platform"], "unrestricted": True}
TENANTS = kafka_connection(tenants=[SHOP, ADS, PLATFORM])


def summary(body):
    def names(resource):
        return f"{resource['type']} {resource.get('name', '')}{'*' * ('patternType' in resource)}".strip()

    return "; ".join(f"{','.join(sorted(it['operations']))} {names(it['resource'])}" for it in body["spec"]["acls"])


def by_namespace(done):
    return {body["metadata"].get("namespace"): summary(body) for body in done.objects}
