"""Trying new objects against a policy, to say what would stop them before anyone applies them."""

from dataclasses import dataclass, field

from gbac.cli.create.rules import Manifest, Rule, Subject
from gbac.cli.shapes import Json
from gbac.cli.sources.loaded import Loaded
from gbac.policy.analysis import Budget, Crowd, Scope, TooComplex
from gbac.policy.entries import WILDCARD
from gbac.policy.who_can import alone
from gbac.resources.checks import Claim
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key, Resource
from gbac.resources.review import Review
from gbac.text import InputError


@dataclass
class Result:
    """What `gbac create` has to say."""

    objects: list[Manifest] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)  # why the objects would be refused, or would not work
    waivers: list[Json] = field(default_factory=list)  # those that would get them past the checks


def add(result: Result, loaded: Loaded, manifest: Manifest) -> list[tuple[Key, str]]:
    """Judge an object as the webhook would, and add it to the result and to the policy.

    Returns the enforced `denied` checks that it breaks, each as its assertion and its name.
    """
    declared, resource = loaded.declared, Resource.parse(manifest.body)
    if resource.faults:
        raise InputError("\n".join(f"{resource.key}: {fault}" for fault in resource.faults))
    if (old := declared.resources.get(resource.key)) and old.spec != resource.spec:
        loaded.warn(f"this replaces {old.source}; to keep that too, give another NAME")
    review = Review(declared, resource.key, resource)
    verdict = review.judge(user="", dry_run=False)
    result.objects.append(manifest)
    result.obstacles += [f"{resource.key}: {' '.join(refusal.splitlines())}" for refusal in verdict.refusals]
    for warning in verdict.warnings:
        # A policy in files need not hold its connection.
        if not warning.startswith(f"{declared.connection_key} does not exist"):
            loaded.warn(f"{resource.key}: {warning}")
    broken = [
        (key, _name_of(declared, key, claim)) for key, claim in review.broken if claim.enforced and not claim.allowed
    ]
    declared.put(resource.key, resource)
    return broken


def _name_of(declared: Declarations, key: Key, claim: Claim) -> str:
    titles = [other.title for other in declared.claims[key]]
    return declared.assertions[key].checks[titles.index(claim.title)].name


def deny_in_the_way(declared: Declarations, subject: Subject, rule: Rule) -> str | None:
    """A deny that takes away some of what the rule gives, once the policy has the rule."""
    crowd = Crowd(alone(subject.principal))
    claim = Claim(str(rule), crowd, Scope.asked(*rule.names), rule.checked, WILDCARD, allowed=True)
    try:
        failure = claim.failure(declared.policy, Budget())
    except TooComplex as error:
        return f"{rule} could not be tried against the denies: {error}"
    if not failure or failure.decision.basis != "deny":
        return None
    return f"no allow beats a deny, so {failure.example(lambda _: True)}"
