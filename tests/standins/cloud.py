"""Redpanda Cloud: its token endpoint, control plane and Data Plane API, on one port."""

import re
import secrets
import threading
import time
from urllib.parse import parse_qsl, quote, unquote

from tests.standins.server import Answer, Server
from tests.standins.state import Row, State, is_role_name, select

CLUSTER_ID = "d0standin"
CLIENT = {"clientId": "operator", "clientSecret": "cloud-s3cret"}
REGISTRY = ("SUBJECT", "REGISTRY")
FIELDS = {
    "principal": ("principal", ""),
    "permission": ("permission_type", "PERMISSION_TYPE_"),
    "operation": ("operation", "OPERATION_"),
    "type": ("resource_type", "RESOURCE_TYPE_"),
    "pattern": ("resource_pattern_type", "RESOURCE_PATTERN_TYPE_"),
    "name": ("resource_name", ""),
    "host": ("host", ""),
}
PAGE = 2  # whatever is asked for


def error(status, code, message="", **headers):
    return Answer(status, {"code": code, "message": message or code, "details": []}, **headers)


class Cloud(Server):
    def __init__(self, tls=None):
        super().__init__(tls=tls)
        self.state = State()
        self.tokens = set()  # those that are still good
        self.issued, self.quota, self.lifetime = 0, 100, 3600
        self.has_registry = True
        self.topics = set()
        self.repeats_are_errors = False  # the role handlers are not public, so both are tried
        self.normalizes_paths = False  # whether a proxy in front undoes needless escapes; that is not public either
        self.per_second, self.throttled = None, 0
        self._window, self._used, self._rate = 0, 0, threading.Lock()

    def handle(self, request):
        if (request.method, request.path) == ("POST", "/oauth/token"):
            return self._token(dict(parse_qsl(request.raw.decode())))
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return error(401, "UNAUTHENTICATED")
        headers = self._meter()
        match request.method, self._segments(request.path):
            case "GET", ["v1", "clusters", name] if name == CLUSTER_ID:
                answer = Answer(200, {"cluster": {"id": name, "dataplane_api": {"url": f"{self.url}/data"}}})
            case _, ["data", "v1", "acls"]:
                answer = self._acls(request)
            case "GET", ["data", "v1", "topics"]:
                answer = _page(request, "topics", [{"name": name} for name in sorted(self.topics)])
            case _, ["data", "v1", "roles", *rest]:
                answer = self._roles(request, *rest)
            case _:
                answer = error(404, "NOT_FOUND")
        answer.headers |= headers
        return answer

    def _segments(self, path):
        """Go keeps a path as it was sent only if it would escape it otherwise. The gateway decodes it anyway."""
        if self.normalizes_paths or path == quote(unquote(path), safe="/$&+,:;=@"):
            path = unquote(path)
        if re.search("%(?![0-9A-Fa-f]{2})", path):
            raise error(400, "INVALID_ARGUMENT", "malformed path escape")
        return [unquote(segment) for segment in path.split("/")[1:]]

    def _token(self, form):
        expected = {"grant_type": "client_credentials", "audience": "cloudv2-production.redpanda.cloud"}
        if form != expected | {"client_id": CLIENT["clientId"], "client_secret": CLIENT["clientSecret"]}:
            return Answer(401, {"error": "access_denied"})
        quota = {"Auth0_Organization_Quota_Limit": f"b=per_day;q={self.quota};r={self.quota - self.issued};t=900"}
        if self.issued >= self.quota:
            return Answer(429, {"error": "too_many_requests"}, **quota)
        self.issued += 1
        self.tokens.add(token := f"cloud-token-{secrets.token_hex(8)}")
        return Answer(200, {"access_token": token, "expires_in": self.lifetime}, **quota)

    def _meter(self):
        if not self.per_second:
            return {}
        with self._rate:
            if time.monotonic() >= self._window + 1:
                self._window, self._used = time.monotonic(), 0
            self._used += 1
            header = f"limit={self.per_second},remaining={max(0, self.per_second - self._used)},reset=1"
            if self._used > self.per_second:
                self.throttled += 1
                raise error(429, "RESOURCE_EXHAUSTED", ratelimit=header)
        return {"ratelimit": header}

    def _acls(self, request):
        state = self.state
        given = (
            request.json
            if request.method == "POST"
            else {k.removeprefix("filter."): v for k, v in request.query.items() if "." in k}
        )
        if any(not given[key].startswith(prefix) for key, prefix in FIELDS.values() if key in given):
            return error(400, "INVALID_ARGUMENT", "unknown enum value")
        fields = {field: given[key].removeprefix(prefix) for field, (key, prefix) in FIELDS.items() if key in given}
        if fields.get("type") in REGISTRY and not self.has_registry:
            return error(400, "FAILED_PRECONDITION", "REASON_FEATURE_NOT_CONFIGURED")
        if request.method == "POST":
            try:
                row = Row(**fields).stored()
            except (TypeError, ValueError) as fault:
                return error(400, "INVALID_ARGUMENT", str(fault))
            if not state.licensed and (row.type in REGISTRY or not row.principal.startswith("User:")):
                return error(
                    400, "INVALID_ARGUMENT", "A Redpanda Enterprise Edition license is required to create a role"
                )
            state.create(row)
            return Answer(201, {})
        # An empty or omitted field, and ANY, match everything.
        wanted = {
            field: value for field, value in fields.items() if value and not (FIELDS[field][1] and value == "ANY")
        }
        if wanted.get("type") in REGISTRY and wanted.get("pattern") == "MATCH":
            del wanted["pattern"]  # the registry has no such filter, so the name is compared for equality
        if request.method == "DELETE":
            if not {"type", "pattern", "operation", "permission"} <= fields.keys():
                return error(400, "INVALID_ARGUMENT", "a required filter is missing")
            return Answer(200, {"matching_acls": [_flat(row) for row in state.delete(wanted)]})
        resources = {}
        for row in select(state.read()[0], wanted):
            if self.has_registry or row.type not in REGISTRY:
                flat = _flat(row)
                resource = {key: flat.pop(key) for key in list(flat) if key.startswith("resource_")}
                resources.setdefault(str(resource), resource | {"acls": []})["acls"].append(flat)
        return Answer(200, {"resources": list(resources.values())})

    def _roles(self, request, name=None, members=None):
        state = self.state
        if request.method == "GET":
            roles = state.read()[1]
            if name is None:
                return _page(request, "roles", [{"name": role} for role in sorted(roles)])
            if name not in roles:
                return error(404, "NOT_FOUND")
            items = [{"principal": one} for one in sorted(roles[name])]
            if members:
                return _page(request, "members", items, role_name=name)
            return Answer(200, {"role": {"name": name}, "members": items[:PAGE]})
        if request.method == "POST":
            name = request.json.get("name", "")
            if not is_role_name(name) or len(name) > 128:
                return error(400, "INVALID_ARGUMENT")
            if name in state.roles and self.repeats_are_errors:
                return error(409, "ALREADY_EXISTS")
            state.set_role(name, state.roles.get(name, frozenset()))
            return Answer(201, {"role": {"name": name}})
        if name not in state.roles and (request.method == "PUT" or self.repeats_are_errors):
            return error(404, "NOT_FOUND") if self.repeats_are_errors else error(500, "INTERNAL", "unknown role")
        if request.method == "DELETE":
            assert request.query.get("delete_acls") != "true", "that would delete other people's ACLs too"
            state.set_role(name, None)
            return Answer(204)
        add, remove = ([member["principal"] for member in request.json.get(key, [])] for key in ("add", "remove"))
        assert (add or remove) and not request.json.get("create"), "an empty write, or one that may make a role"
        state.change_members(name, add, remove)
        return Answer(200, {"role_name": name, "added": [], "removed": []})


def _flat(row):
    return {key: prefix + getattr(row, field) for field, (key, prefix) in FIELDS.items()}


def _page(request, key, items, **fields):
    start = int(request.query.get("page_token") or 0)
    more = start + PAGE < len(items)
    token = str(start + PAGE) if more else ""
    return Answer(200, {key: items[start : start + PAGE], "next_page_token": token, **fields})
