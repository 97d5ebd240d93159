// The policy, and look-ups in it. The data has each ACL once, so that the page grows with the policy and not with its
// groups times its resources. gbac has worked out what each ACL covers; all that is left is that a deny beats an allow.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const ROLE = "RedpandaRole:", EVERYONE = "User:*";
const TYPES = {
  topic: "topic", group: "consumer group", cluster: "cluster",
  transactionalId: "transactional id", subject: "subject", registry: "registry",
};

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    groups.get(key)?.push(item) ?? groups.set(key, [item]);
  }
  return groups;
}
const distinct = (items) => [...new Set(items)];

// ---- Resources: one name, or every name with a prefix

function newResource(type, prefixed, name) {
  const kind = TYPES[type] + (prefixed && name ? " prefix" : ""), only = !prefixed && data.fixedNames[type] === name;
  const title = only ? `the ${type}` : prefixed && !name ? `every ${kind}` : `${kind} "${name}"`;
  return { type, prefixed, name, title, kind, label: only ? title : name + (prefixed ? "*" : "") };
}
const keyOf = (type, prefixed, name) => `${type} ${prefixed} ${name}`;
const resources = data.resources.map(([type, pattern, name], order) => ({ ...newResource(type, pattern === "prefixed", name), order }));
const resourcesByKey = new Map(resources.map((it) => [keyOf(it.type, it.prefixed, it.name), it]));

/** A resource that someone asks about. Schema Registry reads the subject `:.:x` as `x`, and `:.dev` as `:.dev:`. */
function resourceNamed(type, prefixed, name) {
  if (type in data.fixedNames) [prefixed, name] = [false, data.fixedNames[type]];
  if (type === "subject") name = (prefixed ? name : name.replace(/^:\.[^:]*$/, "$&:")).replace(/^:\.:/, "");
  return resourcesByKey.get(keyOf(type, prefixed, name)) ?? newResource(type, prefixed, name);
}

/** A resource, and the prefixes in use that its name begins with. */
function around(resource) {
  const prefix = (_, length) => resourcesByKey.get(keyOf(resource.type, true, resource.name.slice(0, length)));
  return (resource.around ??= new Set([resource, ...Array.from({ length: resource.name.length + 1 }, prefix).filter(Boolean)]));
}

// ---- Rules: the ACLs of one source that differ only in their operation

const rules = data.rules.map(([holder, permission, resource, host, source, end, use, operations]) => {
  const covered = new Set(operations.flatMap((operation) => data.covered[permission][operation]));
  return { holder, allows: permission === "allow", resource: resources[resource], host, source: data.ruleSources[source], end, use, operations, covered };
});
const liveRules = rules.filter((rule) => !data.voidResources.includes(rule.resource.order));
const rulesOf = groupBy(liveRules, (rule) => rule.holder), rulesOn = groupBy(liveRules, (rule) => rule.resource);

// ---- Groups, users and roles. In a role, a member named * is no wildcard

const roles = new Map(data.roles.map((role) => [ROLE + role.name, role]));
const memberships = data.roles.flatMap((role) => role.members.map((it) => ({ ...it, role: ROLE + role.name })));
const membershipsOf = groupBy(memberships.filter((it) => it.principal !== EVERYONE), (it) => it.principal);
const superusers = new Set(data.superusers.map((name) => `User:${name}`));
const principals = distinct([...rules.map((rule) => rule.holder), ...membershipsOf.keys(), ...superusers])
  .filter((id) => !id.startsWith(ROLE) && id !== "Group:*").sort();

/** The groups and users that a rule applies to. */
function reachedBy({ holder }) {
  const role = roles.get(holder);
  if (role) return (role.reached ??= distinct(role.members.map((it) => it.principal)).filter((id) => id !== EVERYONE));
  return holder === "Group:*" ? [] : [holder];
}
const holdersOf = (principal) => distinct([principal, ...(membershipsOf.get(principal) ?? []).map((it) => it.role), EVERYONE]);
const rulesFor = (principal) => holdersOf(principal).flatMap((holder) => rulesOf.get(holder) ?? []);

const unreadRules = new Set(data.unreadRules), unreadMembers = new Set(data.unreadMembers);

// ---- Objects. The source of what one declares is its kind and name, and then any file and line

const objects = data.objects.map((place) => {
  const source = data.ruleSources[place], [, id, kind, path, location] = source.match(/^((\S+) ([^,]*))(?:, (.*))?$/s);
  return { id, kind, path, name: path.split("/").pop(), location, source };
});
const objectsBySource = new Map(objects.map((it) => [it.source, it]));

// ---- Access

/**
 * What a member of one group alone, or one user in no group, may do with a resource, and the rules behind that.
 * It is about `only` one operation, if that is given. `granted` says whether an allow other than every user's lets it in.
 */
function access(principal, resource, only) {
  const all = only ? [only] : data.operations[resource.type];
  const applying = holdersOf(principal).flatMap((holder) => [...around(resource)].flatMap((outer) => (
    (outer.rulesOf ??= groupBy(rulesOn.get(outer) ?? [], (rule) => rule.holder)).get(holder) ?? []
  ))).filter((rule) => !only || rule.covered.has(only));
  const ownAllows = applying.filter((rule) => rule.allows && (rule.holder !== EVERYONE || principal === EVERYONE));
  const exempt = superusers.has(principal) ? "This user is a superuser." : data.unenforced.includes(resource.type) && "The broker has authorization switched off.";
  if (exempt) return { principal, resource, exempt, granted: ownAllows.length > 0, rules: [], verdicts: [{ allowed: true, host: "*", operations: all }] };
  const hostsOver = (host) => ["*", host, ...(data.rangesOver[host] ?? [])];
  function decide(operation, hosts) {
    const matching = applying.filter((rule) => rule.covered.has(operation) && hosts.includes(rule.host));
    return matching.length ? matching.every((rule) => rule.allows) : null;
  }
  // A host gets a verdict of its own where its rules change the answer.
  const verdicts = distinct(["*", ...applying.map((rule) => rule.host)]).flatMap((host) => [false, true].map((allowed) => {
    const hosts = hostsOver(host), wider = hosts.filter((other) => other !== host);
    return { allowed, host, operations: all.filter((it) => decide(it, hosts) === allowed && decide(it, wider) !== allowed) };
  }));
  const granted = ownAllows.some((rule) => all.some((it) => rule.covered.has(it) && decide(it, hostsOver(rule.host))));
  return { principal, resource, granted, rules: applying.sort((a, b) => a.allows - b.allows), verdicts: verdicts.filter((it) => it.operations.length) };
}
const allowsSomething = (row) => row.verdicts.some((verdict) => verdict.allowed);
const inOrder = (some) => distinct(some).sort((a, b) => (a.order ?? -1) - (b.order ?? -1));

const rulesAround = (resource) => [...around(resource)].flatMap((outer) => rulesOn.get(outer) ?? []);

/** A principal's access to each resource that its rules name. */
function accessOf(principal) {
  const exempt = superusers.has(principal) ? Object.keys(TYPES) : data.unenforced;
  const named = rulesFor(principal).map((rule) => rule.resource).filter((it) => !exempt.includes(it.type));
  return inOrder([...exempt.map((type) => resourceNamed(type, true, "")), ...named]).map((it) => access(principal, it));
}

/** For each principal that a rule reaches there, its access to a resource and to the narrower ones that its rules name. */
function accessTo(resource, only) {
  const under = resource.prefixed ? resources.filter((it) => it.type === resource.type && it.name.startsWith(resource.name)) : [];
  const near = distinct([...around(resource), ...under]).flatMap((it) => rulesOn.get(it) ?? []).filter((rule) => !only || rule.covered.has(only));
  const partOf = (rule) => (around(resource).has(rule.resource) ? resource : rule.resource);
  const everyone = [...superusers, ...(data.unenforced.includes(resource.type) ? [EVERYONE] : [])];
  const pairs = [...near.flatMap((rule) => reachedBy(rule).map((id) => [id, partOf(rule)])), ...everyone.map((id) => [id, resource])];
  const deniedToAll = near.filter((rule) => rule.holder === EVERYONE && !rule.allows).map(partOf);
  return [...groupBy(pairs, ([id]) => id)].sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([id, own]) => inOrder([...own.map(([, part]) => part), ...deniedToAll]).map((part) => access(id, part, only)));
}

/** The allows, widest first: those that reach everything or everyone, then by members, names and operations. */
function widestAllows() {
  const covered = new Map();
  for (const outer of resources.flatMap((it) => [...around(it)])) covered.set(outer, (covered.get(outer) ?? 0) + 1);
  return liveRules.filter((rule) => rule.allows && reachedBy(rule).length).map((rule) => {
    const { type, prefixed, name } = rule.resource, reached = reachedBy(rule).length, narrower = covered.get(rule.resource) - 1;
    const writesAcls = type === "cluster" && rule.covered.has("Alter"), everyone = rule.holder === EVERYONE;
    const size = reached * (narrower + 1 + prefixed) * data.operations[type].filter((it) => rule.covered.has(it)).length;
    return { rule, writesAcls, everyone, reached, narrower, size, rank: 3 * writesAcls + everyone + (prefixed && !name) };
  }).sort((a, b) => b.rank - a.rank || b.size - a.size);
}
