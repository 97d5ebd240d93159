"""The Admin API and Schema Registry of a self-managed cluster."""

from tests.standins.server import Answer, Server
from tests.standins.state import Row, State, is_role_name, select

SECURITY = "/redpanda.core.admin.v2.SecurityService/"


class Cluster(State):
    def __init__(self, authorization=None, roles_file=None):
        """`authorization` is the one header that is let in; None lets everyone in."""
        super().__init__(roles_file)
        self.authorization = authorization
        self.has_groups = True
        self.lapsed_as = "expired"  # the status while it is not `licensed`; a trial that has ended is `not_present`
        self.registry_listeners = {"internal": ["BASIC"]}  # each with its ways to log in
        self.version, self.slow_node_version = 1, None
        self.config = {
            "oidc_group_claim_path": "$.groups",
            "nested_group_behavior": "none",
            "oidc_principal_mapping": "$.sub",
            "superusers": ["admin"],
            "enable_sasl": True,
            "enable_shadow_linking": False,
            "kafka_enable_authorization": None,
            "sasl_mechanisms": ["SCRAM", "OAUTHBEARER"],
            "schema_registry_enable_authorization": True,
        }

    def authenticate(self, request):
        given = request.headers.get("Authorization")
        if self.authorization and given != self.authorization:
            raise _error(401, "unauthenticated", f"not {given}") if given else _error(403, "permission_denied")


def _error(status, code, message=""):
    return Answer(status, {"code": code, "message": message or code})


class AdminApi(Server):
    def __init__(self, cluster, keys=None, leader=None):
        super().__init__(keys)
        self.cluster, self.leader = cluster, leader

    def handle(self, request):
        cluster = self.cluster
        cluster.authenticate(request)
        if request.method == "POST" and request.path.startswith(SECURITY) and cluster.has_groups:
            if request.headers.get("Content-Type") != "application/json":
                return _error(501, "unimplemented")
            return Answer(200, self._security(request.path.removeprefix(SECURITY), request.json))
        match request.method, request.path:
            case "GET", "/v1/cluster_config":
                return Answer(200, cluster.config)
            case "PUT", "/v1/cluster_config":
                return (
                    Answer(307, Location=self.leader.url + request.path)
                    if self.leader
                    else self._configure(request.json)
                )
            case "GET", "/v1/cluster_config/status":
                versions = cluster.version, cluster.slow_node_version or cluster.version
                return Answer(200, [{"node_id": node, "config_version": at} for node, at in enumerate(versions)])
            case "GET", "/v1/features":
                names = ["role_based_access_control", *["group_based_authorization"] * cluster.has_groups]
                return Answer(200, {"features": [{"name": name, "state": "active"} for name in names]})
            case "GET", "/v1/features/enterprise":
                return Answer(200, {"license_status": "valid" if cluster.licensed else cluster.lapsed_as})
            case "GET", "/v1/security/report":
                return Answer(200, self._report())
        return _error(404, 404, "Not found")

    def _report(self):
        authorizing = self.cluster.config["schema_registry_enable_authorization"]
        listeners = [
            {"name": name, "host": "127.0.0.1", "port": port, "authentication_methods": methods}
            | {"authorization_enabled": bool(authorizing and methods)}
            for port, (name, methods) in enumerate(self.cluster.registry_listeners.items(), 8081)
        ]
        return {"interfaces": {"schema_registry": listeners} if listeners else {}, "alerts": []}

    def _configure(self, body):
        if (
            body.keys() != {"upsert", "remove"}
            or not body["upsert"]
            or body["upsert"].keys() - self.cluster.config.keys()
        ):
            return Answer(400, {"message": "invalid request"})
        self.cluster.config |= body["upsert"]
        self.cluster.version += 1
        return Answer(200, {"config_version": self.cluster.version})

    def _security(self, method, body):
        cluster = self.cluster
        if method == "ListRoles":
            return {"roles": [_role(*role) for role in cluster.read()[1].items()]}
        name = body["role"]["name"] if method == "CreateRole" else body["roleName" if "Members" in method else "name"]
        if not is_role_name(name):
            raise _error(400, "invalid_argument")
        roles = cluster.read()[1] if method == "GetRole" else cluster.roles
        if method == "CreateRole":
            members = _principals(body["role"].get("members", []))
            if roles.get(name, members) != members:
                raise _error(409, "already_exists")
            cluster.set_role(name, members)
        elif method == "DeleteRole":
            assert not body.get("deleteAcls"), "that would delete other people's ACLs too"
            cluster.set_role(name, None)
            return {}
        elif name not in roles:
            raise _error(404, "not_found")
        elif method != "GetRole":
            assert body["members"], "an empty write"
            change = {"AddRoleMembers": "add", "RemoveRoleMembers": "remove"}[method]
            cluster.change_members(name, **{change: _principals(body["members"])})
        return {"role": _role(name, (roles if method == "GetRole" else cluster.roles)[name])}


def _principals(members):
    kinds = {"user": "User:", "group": "Group:"}
    return frozenset(kinds[kind] + who["name"] for member in members for kind, who in member.items())


def _role(name, principals):
    members = [{kind.lower(): {"name": bare}} for kind, bare in (one.split(":", 1) for one in sorted(principals))]
    return {"name": name, "members": members}


class RegistryApi(Server):
    KEYS = ("principal", "permission", "operation", "resource_type", "pattern_type", "resource", "host")
    ENUMS = (
        ("permission", {"ALLOW", "DENY"}),
        ("operation", {"ALL", "READ", "WRITE", "DELETE", "DESCRIBE", "DESCRIBE_CONFIGS", "ALTER_CONFIGS"}),
        ("type", {"SUBJECT", "REGISTRY"}),
        ("pattern", {"LITERAL", "PREFIXED"}),
    )

    def __init__(self, cluster, keys=None):
        super().__init__(keys)
        self.cluster = cluster

    def handle(self, request):
        cluster = self.cluster
        cluster.authenticate(request)
        if request.path != "/security/acls":
            return Answer(404, {"error_code": 404, "message": "Not found"})
        if request.method != "GET" and not cluster.licensed:
            return Answer(
                403, {"error_code": 403, "message": f"Invalid license: {cluster.lapsed_as.replace('_', ' ')}"}
            )
        try:
            if request.method == "GET":
                return Answer(200, self._listed(select(cluster.read()[0], self._fields(request.query))))
            assert request.json, "an empty write"
            items = [self._fields(item) for item in request.json]
            rows = [Row(**item).stored() for item in items] if request.method == "POST" else []
        except (ValueError, TypeError) as error:
            return Answer(400, {"error_code": 400, "message": str(error)})
        if request.method == "DELETE":
            return Answer(200, self._listed(row for item in items for row in cluster.delete(item)))
        for row in rows:
            cluster.create(row)
        return Answer(201)

    def _fields(self, item):
        fields = {Row._fields[self.KEYS.index(key)]: value for key, value in item.items()}
        if None in fields.values() or any(
            field in fields and fields[field] not in known for field, known in self.ENUMS
        ):
            raise ValueError("invalid value")
        return fields

    def _listed(self, rows):
        return [dict(zip(self.KEYS, row, strict=True)) for row in rows]
