"""Objects that must be refused, each with words that its remedy must hold."""

from tests.manifests import allow, assertion, binding, check, group_acl, kafka_connection, role


def _rule(resource, *operations, **more):
    return group_acl("x", "g", {"resource": resource, "operations": list(operations or ["Read"]), **more})


def _sasl(**sasl):
    return kafka_connection("x", kafka={"brokers": ["127.0.0.1:1"], "sasl": {"secretName": "s", **sasl}})


def _waived(expect, principal, until="2999-01-01T00:00:00Z"):
    return assertion("x", check("c", ["g"], "t", expect, waivers=[{"principal": principal, "until": until}]))


def _tenant(namespace, **tenant):
    return kafka_connection("x", tenants=[{"namespaces": [namespace], **tenant}])


def _prune(*principals, **more):
    return kafka_connection("x", prune={"principals": list(principals), **more})


# The API server refuses these by the CRD alone.
BY_SCHEMA = {
    "wildcard group": (group_acl("x", "*"), "no wildcard"),
    "control character": (group_acl("x", "a\nb"), "control characters"),
    "glob": (_rule({"type": "topic", "name": "orders-*"}), "name: orders- and patternType: prefixed"),
    "glob in a consumer group": (_rule({"type": "group", "name": "app-*"}), "patternType: prefixed"),
    "prefixed star": (_rule({"type": "topic", "name": "*", "patternType": "prefixed"}), "patternType: literal"),
    "illegal topic": (_rule({"type": "topic", "name": "my topic"}), "A-Z a-z 0-9"),
    "dot as a topic": (_rule({"type": "topic", "name": ".."}), "A-Z a-z 0-9"),
    "long topic": (_rule({"type": "topic", "name": "t" * 250}), "up to 249"),
    "no name": (_rule({"type": "topic"}), "name is required"),
    "named cluster": (_rule({"type": "cluster", "name": "prod"}, "Describe"), "remove name"),
    "prefixed registry": (_rule({"type": "registry", "patternType": "prefixed"}), "remove name and patternType"),
    "range as host": (group_acl("x", "g", allow("t", host="127.0.0.0/8")), "one IP address"),
    "name as host": (group_acl("x", "g", allow("t", host="localhost")), "one IP address"),
    "mapped host": (group_acl("x", "g", allow("t", host="::ffff:127.0.0.1")), "one IP address"),
    "write on a consumer group": (_rule({"type": "group", "name": "g"}, "Write"), "All, Read, Delete, Describe"),
    "read on the cluster": (_rule({"type": "cluster"}, "Read"), "never checks that operation"),
    "waiver of an allowed check": (_waived("allowed", "Group:g"), "expects denied"),
    "waiver for everyone": (_waived("denied", "User:*"), "no wildcard"),
    "waiver for a bare name": (_waived("denied", "on-call"), "Group:name or User:name"),
    "waiver for a duration": (_waived("denied", "Group:g", "4h"), "with its time zone"),
    "comma in a role": (role("x", roleName="a,b"), "without , or ="),
    "non-ASCII role": (role("x", roleName="rôle"), "printable ASCII"),
    "internal role": (role("x", roleName="__auditing"), "broker's own roles"),
    "wildcard member": (binding("x", "r", "User:*"), "no wildcard"),
    "broker with a scheme": (kafka_connection("x", kafka={"brokers": ["tcp://127.0.0.1:1"]}), "host:port"),
    "bare number as interval": (kafka_connection("x", resyncInterval="60"), "60s or 5m"),
    "scope without OAuth": (_sasl(mechanism="PLAIN", scope="s"), "belong to OAUTHBEARER"),
    "two targets": (kafka_connection("x", cloud={"clusterId": "c", "secretName": "s"}), "exactly one of"),
    "internal user": (binding("x", "r", "User:__auditing"), "broker's own users"),
    "two stars in a tenant": (_tenant("*-*"), "a pattern with one *"),
    "unrestricted pattern": (_tenant("team-*", unrestricted=True), "cannot have a pattern"),
    "unrestricted with reserved": (_tenant("a", unrestricted=True, reservedPrincipals=["User:u"]), "remove them"),
    "reserved without a type": (_tenant("a", reservedPrincipals=["sre"]), "Group:name or User:name"),
    "reserved with an inner star": (_tenant("a", reservedPrincipals=["Group:*-sre"]), "only the last character"),
    "prune without a type": (_prune("sales"), "Group:name, User:name"),
    "prune with an inner star": (_prune("Group:*-old"), "only the last character"),
    "exception in lower case": (_prune("*", **{"except": ["group:legacy"]}), "Group:name, User:name"),
    "prune after a bare number": (_prune("*", after="10"), "0s, 5s or 1m"),
    "managed Kafka": (kafka_connection("x", oidc={"manage": True}), "manage: false"),
}
# These take the webhook.
BY_WEBHOOK = {
    "broker name as a Role": (binding("x", "DataEngineers", "Group:g"), "metadata.name"),
    "internal BrokerRole": (binding("x", "__auditing", "Group:g", kind="BrokerRole"), "broker's own roles"),
    "path without $.": (kafka_connection("x", oidc={"groupClaimPath": "groups"}), "begin it with `$.`"),
    "JSONPath": (kafka_connection("x", oidc={"groupClaimPath": "$.groups[*]"}), "write $.groups"),
    "open mapping": (kafka_connection("x", oidc={"principalMapping": "$.sub/(.*)/$1"}), "regex/replacement/"),
    "plain HTTP": (_sasl(mechanism="OAUTHBEARER", tokenUrl="http://idp.invalid/token"), "allowPlainHttp"),
    "nobody": (assertion("x", check("c", {}, "t", "denied")), "write "),
    "same check twice": (assertion("x", *[check("c", ["g"], "t", "denied")] * 2), "share a name"),
}
