"""Random worlds, and what people do in them."""

import asyncio
import time

from tests.manifests import acl, allow, assertion, binding, group_acl, manifest, pattern, role, with_metadata
from tests.simulation.access import AREAS, GROUPS, HOST, USERS, is_role
from tests.simulation.api_server import is_deleting
from tests.simulation.clock import timestamp
from tests.simulation.meaning import INVALID_OPERATION, ORPHAN

_AREA_OF = {"platform": "p-", "team-a": "a-", "team-b": "b-"}
TENANTS = [
    {"namespaces": ["platform"], "unrestricted": True},
    {"namespaces": ["team-a"], "topics": ["a-"], "subjects": ["a-"], "roles": ["a-"]},
    {"namespaces": ["team-b"], "topics": ["b-"], "subjects": ["b-"], "roles": ["b-"]},
]
_MOST_SKEW = 4  # seconds by which a replica's clock may differ from the true one
_PATHS = ("$.groups", "$.teams")
_THEIR_ROLE = "RedpandaRole:theirs"
_SIZES = {0: 70, 30: 10, 120: 12, 300: 6, 1000: 2}  # patterns in a world's large object, and the share of such worlds


class People:
    def __init__(self, world, without=()):
        """`without` names features to leave out: expiry, orphan, invalid, oidc, tenants, copies, grant_delay, prune."""
        self.world, self.random, self._without = world, world.random, without
        self._size = self.random.choices(list(_SIZES), list(_SIZES.values()))[0]
        self._connections = {}
        self._prunes = False
        self.locked = False  # a fault is working on the connections

    def chance(self, share, feature=None):
        return self.random.random() < share and feature not in self._without

    async def build(self):
        world, pick = self.world, self.random
        world.webhook = self.chance(0.5)
        target = pick.choice(["redpanda", "redpanda", "cloud", "kafka"])
        for name in ["default", "second"][: 1 + self.chance(0.25)]:
            cluster = world.add_cluster(target, name)
            cluster.lag = pick.choice([0, 0, 0.04])
            spec = {"resyncInterval": pick.choice(["10s", "20s", "20s", "60s"]), "warnOnlyFor": ["flux"]}
            spec |= {"tenants": TENANTS} if self.chance(0.5, "tenants") else {}
            spec |= {"grantDelay": "3s"} if self.chance(0.15, "grant_delay") else {}
            spec |= {"prune": self._prune()} if self.chance(0.3, "prune") else {}
            self._prunes |= "prune" in spec
            if target == "redpanda":
                cluster.judge.set_claim_path(path := pick.choice(_PATHS))
                spec |= {"oidc": {"groupClaimPath": path, "manage": True}} if self.chance(0.4, "oidc") else {}
            if target != "kafka":
                cluster.judge.someone_else("create", [(_THEIR_ROLE,), acl(_THEIR_ROLE, "p-1")])
            for _ in range(pick.randrange(4)):
                self.add_by_hand(cluster)
            self._connections[name] = world.connection(cluster, **spec)
            await world.apply(self._connections[name], webhook=False)
            world.note(f"cluster {cluster.number} is {target}; the webhook is {'on' if world.webhook else 'off'}")
            target = pick.choice([target, target, target, "redpanda", "cloud", "kafka"])
        for _ in range(2):
            world.add_replica(skew=pick.choice([-_MOST_SKEW, _MOST_SKEW, pick.uniform(-_MOST_SKEW, _MOST_SKEW)]))
        await world.wait(lambda: all(replica.ready for replica in world.replicas), 10)
        if self._size:
            await world.apply(self._large_object(world.clusters[0]), "flux")
        await self.edit(pick.choice([0, 4, 10, 16]))

    def connection(self, cluster):
        return self._connections[cluster.connection]

    async def edit(self, count=1):
        for _ in range(count):
            await self._edit(self.random.choice(self.world.clusters), self.random.choice(["admin", "flux"]))
            await asyncio.sleep(self.random.choice([0, 0, 0.005, 0.05, 0.3, 1]))

    def objects(self):
        """Those that people edit."""
        bodies = self.world.api.objects()
        return [it for it in bodies if it["kind"] != "ClusterConnection" and "probe" not in it["metadata"]["name"]]

    async def _edit(self, cluster, user):
        world, draw = self.world, self.random.random()
        if draw < 0.22 and (bodies := self.objects()):
            await world.delete(self.random.choice(bodies), user)
        elif 0.22 <= draw < 0.27:
            await self._edit_connection(cluster, user)
        elif 0.27 <= draw < 0.29 and self._size:
            await world.apply(self._large_object(world.clusters[0]), user)
        elif draw > 0.9 and self._prunes:  # or little would be left to prune during a fault
            self.add_by_hand(cluster)
        else:
            body = None
            if 0.29 <= draw < 0.33 and self.chance(1, "copies"):
                body = self._copy_of_an_unmanaged_acl(cluster)
            elif 0.33 <= draw < 0.45:
                body = self._amended()
            body = body or self._object(cluster)
            if not ((stored := world.get(body)) and is_deleting(stored)):
                await world.apply(body, user, dry_run=self.chance(0.03))

    async def _edit_connection(self, cluster, user):
        old = self.connection(cluster)
        if self.locked or not (stored := self.world.get(old)):
            return
        spec = dict(old["spec"])
        if self._prunes and self.chance(0.5):
            if not spec.pop("prune", None) or self.chance(0.7):
                spec["prune"] = self._prune()
        elif "oidc" in spec and self.chance(0.6):
            spec["oidc"] = {"groupClaimPath": self.random.choice(_PATHS), "manage": True}
        elif not spec.pop("tenants", None) and self.chance(1, "tenants"):
            spec["tenants"] = TENANTS
        new = with_metadata(old, annotations=stored["metadata"].get("annotations", {})) | {"spec": spec}
        if not (await self.world.apply(new, user)).refusals:
            self._connections[cluster.connection] = new

    def _prune(self):
        pick = self.random
        return {
            "principals": pick.choice([["*"], ["*"], ["Group:*"], ["User:*", "Group:g0", "RedpandaRole:*"]]),
            "except": pick.sample(["Group:g1", "User:*", _THEIR_ROLE], pick.randrange(2)),
            "after": pick.choice(["0s", "3s", "15s"]),
            "limit": pick.choice([2, 100, 100]),
        }

    def grant(self, cluster, name, **spec):
        body = group_acl(name, self.random.choice(GROUPS), allow(self.random.choice(["p-0", "p-1"])), **spec)
        return self.placed(body, "platform", cluster)

    def _copy_of_an_unmanaged_acl(self, cluster):
        unmanaged = cluster.entries - cluster.judge.ledger.entries
        acls = [one for one in sorted(unmanaged) if one[0].startswith("Group:g") and one[5][:2] in AREAS]
        if not acls:
            return None
        principal, permission, operation, resource_type, _, name, host = self.random.choice(acls)
        rule = {"type": permission, "resource": pattern(name, resource_type), "operations": [operation], "host": host}
        body = group_acl("group-1", principal.removeprefix("Group:"), rule)
        if permission == "allow" and self.chance(0.3, "expiry"):
            body["spec"]["expiresAt"] = timestamp(time.time() + 10)
        return self.placed(body, next(key for key, area in _AREA_OF.items() if name.startswith(area)), cluster)

    def _amended(self):
        """An object with one small change, so that its old entries overlap its new ones."""
        pick = self.random
        bodies = [it for it in self.objects() if it["kind"] != "AccessAssertion" and not is_deleting(it)]
        if not bodies:
            return None
        old = pick.choice(bodies)
        spec = dict(old["spec"])
        if old["kind"] == "RoleBinding":
            spec["subjects"] = binding("", "", *self._principals(2))["spec"]["subjects"]
        elif (first := spec["acls"][0])["resource"]["name"] != "*":
            resource = pattern(first["resource"]["name"][:2] + pick.choice(["", "0", "1"]), first["resource"]["type"])
            spec["acls"] = [first | {"resource": resource}, *spec["acls"][1:]]
        return old | {"spec": spec}

    def _large_object(self, cluster):
        area, count = self.random.choice(AREAS), self.random.randint(self._size * 3 // 4, self._size)
        rules = [allow(f"{area}bulk{number}") for number in range(count)]
        return self.placed(group_acl("large", self.random.choice(GROUPS), *rules), "platform", cluster)

    def placed(self, body, namespace, cluster):
        name = body["metadata"]["name"] + "-2" * cluster.number
        body = with_metadata(body, namespace=namespace, name=name)
        return body | {"spec": body["spec"] | {"connection": cluster.connection}}

    def _object(self, cluster):
        pick = self.random
        namespace, number = pick.choice(["platform", "platform", "team-a", "team-a", "team-b"]), pick.randrange(2)
        kind = pick.choices(["GroupACL", "UserACL", "Role", "RoleBinding", "AccessAssertion"], [5, 2, 4, 5, 2])[0]
        rules = [self._rule(namespace, cluster) for _ in range(pick.randint(1, 3))]
        if self.chance(0.04, "invalid"):
            rules[0]["operations"] = [INVALID_OPERATION]
        if kind == "GroupACL":
            body = group_acl(f"group-{number}", pick.choice(GROUPS), *rules)
        elif kind == "UserACL":
            body = manifest(kind, "user", user=pick.choice([*USERS, *USERS, "*"]), acls=rules)
        elif kind == "Role":
            body = role(f"role-{number}", *rules, roleName=self._role_name(namespace, number))
        elif kind == "RoleBinding":
            body = self._binding(namespace, number, cluster)
        else:
            body = self._assertion(namespace, cluster)
        denies = any(rule["type"] == "deny" for rule in body["spec"].get("acls", ()))
        if kind in ("GroupACL", "UserACL", "RoleBinding") and not denies and self.chance(0.2, "expiry"):
            body["spec"]["expiresAt"] = timestamp(time.time() + pick.choice([-10, 2, 5, 10, 30, 90]))
        if kind != "AccessAssertion" and self.chance(0.1, "orphan"):
            body = with_metadata(body, annotations=ORPHAN)
        return self.placed(body, namespace, cluster)

    def _area(self, namespace):
        return self.random.choice(AREAS) if namespace == "platform" or self.chance(0.05) else _AREA_OF[namespace]

    def _role_name(self, namespace, number):
        area = self.random.choice(AREAS) if self.chance(0.1) else _AREA_OF[namespace]
        return f"{area}r{self.random.randrange(3) if self.chance(0.1) else number}"

    def _resource(self, namespace, cluster):
        name = "*" if self.chance(0.03) else self._area(namespace) + self.random.choice(["", "", "0", "1"])
        return pattern(name, "subject" if self.chance(0.01 if cluster.target == "kafka" else 0.15) else "topic")

    def _rule(self, namespace, cluster):
        operations = self.random.choice([["Read"]] * 5 + [["Write"], ["Read", "Write"], ["All"], ["Describe"]])
        rule = {"type": "deny" if self.chance(0.3) else "allow", "resource": self._resource(namespace, cluster)}
        return rule | {"operations": operations} | ({"host": HOST} if self.chance(0.05) else {})

    def _principals(self, most):
        principals = [*(f"Group:{group}" for group in GROUPS), f"User:{USERS[0]}"]
        return self.random.sample(principals, self.random.randint(1, most))

    def _binding(self, namespace, number, cluster):
        name, principals, which = f"binding-{number}", self._principals(2), self.random.randrange(2)
        if self.chance(0.8):
            return binding(name, f"role-{which}" + "-2" * cluster.number, *principals)
        role_name = "theirs" if self.chance(0.3) else f"{self._area(namespace)}r{which}"
        return binding(name, role_name, *principals, kind="BrokerRole")

    def _assertion(self, namespace, cluster):
        pick, checks = self.random, []
        for number in range(pick.randint(1, 2)):
            one, other = pick.sample(GROUPS, 2)
            exact = [{"groups": [one]}, {"user": pick.choice(USERS), "groups": [one, other]}]
            exact.append({"claims": {"sub": "anyone", "groups": [one], "teams": [other]}})
            who = pick.choice([*exact, *exact, {"anyMemberOf": one}, {"anyoneExcept": self._principals(3)}])
            check = {"name": f"check-{number}", "who": who, "resource": self._resource(namespace, cluster)}
            checks.append(check | {"operations": ["Read"], "expect": "allowed" if self.chance(0.15) else "denied"})
        checks += checks[:1] * self.chance(0.1, "invalid")
        return assertion("checks", *checks, enforcement="Warn" if self.chance(0.15) else "Deny")

    def add_by_hand(self, cluster):
        """Someone adds an entry that the ledger does not have."""
        pick = self.random
        roles = [entry[0] for entry in sorted(filter(is_role, cluster.entries)) if "probe" not in entry[0]]
        principal = self._principals(1)[0]
        if roles and self.chance(0.25):
            entry = pick.choice(roles), principal
        else:
            principal = pick.choice(roles) if roles and self.chance(0.15) else principal
            name = pick.choice(AREAS) + pick.choice(["", "0", "1"])
            entry = acl(principal, name, permission=pick.choice(["allow", "deny"]))
        if entry not in cluster.judge.ledger.entries:
            cluster.judge.someone_else("create", [entry])

    def remove_by_hand(self, cluster):
        entries = sorted(one for one in cluster.entries if not is_role(one) and "probe" not in one[0])
        entries = [one for one in entries if one not in cluster.judge.ledger.entries or self.chance(0.3)]
        cluster.judge.someone_else("delete", self.random.sample(entries, min(len(entries), 2)))
