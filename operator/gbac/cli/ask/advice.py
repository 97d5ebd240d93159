"""What to do about a refusal. A grant is offered last, and only if it is safe to apply as it stands."""

from collections.abc import Iterator
from typing import NamedTuple

from gbac.cli.ask import grants
from gbac.cli.create.rules import Subject, as_yaml
from gbac.policy.analysis import ANYONE, Budget, Scope, Side, TooComplex
from gbac.policy.entries import GROUP, ROLE, USER, WILDCARD, Acl, describe_resource
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.explanation import Explanation
from gbac.policy.overlap import Overlaps
from gbac.resources import waivers
from gbac.resources.checks import Claim
from gbac.resources.declarations import Declarations
from gbac.resources.models import GroupACL, Role, RoleBinding, UserACL
from gbac.resources.objects import Key, Resource
from gbac.text import listed, printable, quoted, timestamp

_MOST_GROUPS = 20


class Advice(NamedTuple):
    causes: tuple[str, ...] = ()  # objects that would have allowed it
    remedy: str | None = None
    grant: str | None = None  # a manifest


def advise(declared: Declarations, explanation: Explanation, *, named: bool) -> Advice:
    """The causes of a refusal, and its remedy.

    `named` says that someone typed the user and groups. One of a token's groups may be the whole company.
    """
    failed, missing = explanation.failed, explanation.missing
    if not failed:
        return Advice()
    claims = [claim for claims in declared.claims.values() for claim in claims if not claim.allowed]
    causes = tuple(_dormant(declared, missing))
    claim = next((it for it in claims if any(_is_about(it, check.request) for check in failed)), None)
    intended = claim and _intention(claim, failed[0].request.who, declared.now)
    # The last alternative is the narrowest. A wider one, such as Create on the cluster, would only get round its deny.
    if any(alternatives[-1].denies for alternatives in explanation.needs):
        lifting = "narrow the deny, or take the user out of its group or role"
        return Advice(causes, f"no allow beats a deny; {intended or lifting}")
    if intended:
        return Advice(causes, intended)
    if causes:
        return Advice(causes, "if this access is wanted, correct that object instead of adding another")
    if any(miss.match.acl.covers(check.request.operation) for check in failed for miss in check.near_misses):
        return Advice(remedy="if a near miss was meant for this request, correct it instead of adding another rule")
    who = missing[0].who
    if not named and who.groups:
        groups = listed(who.groups[:_MOST_GROUPS])
        if len(who.groups) > _MOST_GROUPS:
            groups += ", ..."
        return Advice(remedy=f"choose which group should have this, and ask again with --group NAME: {groups}")
    if not (named and (who.groups or who.user)):
        return Advice(remedy="no group is known for this user; for a grant, ask with --group NAME or --user NAME")
    subject = Subject("Group", who.groups[0]) if who.groups else Subject("User", who.user)
    if subject.principal == ANYONE or any(WILDCARD in request.name for request in missing):
        return Advice()
    return _offer(declared, subject, missing, claims)


def _intention(claim: Claim, who: Identity, now: float) -> str:
    text = f"this refusal is intended: allowing it would break {claim.title}"
    if theirs := [waiver for waiver in waivers.in_force(claim, now) if waiver.principal in _principals(who)]:
        return f"{text}, unless the access expires by the end of its waiver for {theirs[-1]}"
    return text


def _principals(who: Identity) -> set[str]:
    return {USER + who.user, *(GROUP + group for group in who.groups)}


def _is_about(claim: Claim, request: Request) -> bool:
    """Whether the request is one of those that the check asks about."""
    crowd, own = claim.crowd, _principals(request.who)
    if not crowd or not claim.scope.holds(Scope.asked(request.resource_type, "literal", request.name)):
        return False
    if not ({"All", request.operation} & set(claim.operations) and claim.host in (WILDCARD, request.host)):
        return False
    if crowd.exactly:
        return own == _principals(crowd.exactly)
    return crowd.required <= own and own.isdisjoint(crowd.excluded)


def _dormant(declared: Declarations, missing: list[Request]) -> Iterator[str]:
    """Each object that is for this user or their groups and would help, but has expired or is stalled."""
    if not missing:
        return
    own = _principals(missing[0].who)
    for key, compiled in declared.compiled.items():
        resource, problem = declared.resources[key], compiled.problem
        if not (compiled.expired or problem):
            continue
        spec, role = resource.spec, None
        if isinstance(spec, GroupACL | UserACL) and spec.principal in (ANYONE, *own):
            acls: list[Acl] | None = [acl for rule in spec.acls for acl in rule.acls(ANYONE)]
        elif isinstance(spec, RoleBinding) and any(f"{one.kind}:{one.name}" in own for one in spec.subjects):
            role, acls = _role_of(declared, key, spec)
        else:
            continue
        alone = Policy((acl._replace(principal=ANYONE), "") for acl in acls or ())
        if acls is not None and not any(alone.decide(request).allowed for request in missing):
            continue
        would = f"{resource.source} {'may have been meant to' if acls is None else 'would'} allow it"
        if resource.expires is not None and compiled.expired:
            if acls:
                yield f"{would}, but it expired at {timestamp(resource.expires)}"
        elif role and (stalled := declared.compiled[role.key].problem):
            yield f"{would}, but its role grants nothing: {role.source}: {stalled.message}"
        elif problem:
            yield f"{would}, but it grants nothing: {problem.message}"


def _role_of(declared: Declarations, key: Key, binding: RoleBinding) -> tuple[Resource | None, list[Acl] | None]:
    """The Role object that a binding refers to, and the role's ACLs if they are known."""
    name = binding.role_ref.name
    if binding.role_ref.kind == "Role":
        role = declared.resources.get(Key("Role", key.namespace, name))
    elif acls := declared.policy.acls_of_role(ROLE + name):
        return None, acls
    else:
        roles = ((it, it.spec) for it in declared.resources.values() if isinstance(it.spec, Role))
        role = next((it for it, spec in roles if (spec.role_name or it.key.name) == name), None)
    if not (role and isinstance(role.spec, Role)):
        return role, None
    return role, [acl for rule in role.spec.acls for acl in rule.acls(ANYONE)]


def _offer(declared: Declarations, subject: Subject, missing: list[Request], claims: list[Claim]) -> Advice:
    to = f"{subject.kind.lower()} {quoted(subject.name)}"
    obstacle = f"some of this is for no tenant to grant; see spec.tenants of {declared.connection_key}"
    for grant in grants.candidates(declared, subject, missing):
        if why := _obstacle(declared, grant, missing, claims):
            obstacle = f"a grant to {to} {why}"
            continue
        remedy = f"the manifest below grants it to {to}"
        if len(grant.objects) > 1:
            remedy = f"the manifests below grant it to {to}, each in the namespace that owns its resources"
        if grant.role:
            gives = (
                f"{it.operation} on {describe_resource(it.resource_type, it.name, it.pattern)}" for it in grant.acls
            )
            role = f"the role {quoted(grant.role)}, which allows {', '.join(sorted(set(gives)))}"
            remedy = f"the manifest below gives {to} {role}"
        if len(missing[0].who.groups) > 1:
            remedy += ". To grant it to another group, name that one first"
        if any(acl.resource_type == "cluster" and acl.covers("Alter") for acl in grant.acls):
            remedy += ". Whoever has Alter on the cluster can write ACLs, and so grant themselves everything"
        return Advice(remedy=remedy, grant=as_yaml(grant.objects))
    return Advice(remedy=obstacle)


def _obstacle(declared: Declarations, grant: grants.Grant, missing: list[Request], claims: list[Claim]) -> str | None:
    """Try the grant as the webhook would. A check that only warns counts too."""
    entries = []
    for manifest in grant.objects:
        resource = Resource.parse(manifest.body)
        compiled = declared.trial(resource.key, resource).compiled[resource.key]
        if compiled.problem:
            return f"would be refused: {printable(compiled.problem.message)}"
        entries += [(entry, compiled.source) for entry in compiled.entries]
    after = declared.policy.changed(entries, [])
    if not all(after.decide(request).allowed for request in missing):
        return "would not apply to this request"
    added = Overlaps(grant.acls)
    for claim in claims:
        if claim.crowd and (scopes := claim.touched_by(added)):
            try:
                if next(claim.new_failures(Side(declared.policy, claim.crowd), after, scopes, Budget()), None):
                    return f"would break {claim.title}, so none is offered"
            except TooComplex as error:
                return f"could not be tried against {claim.title}: {error}"
    return None
