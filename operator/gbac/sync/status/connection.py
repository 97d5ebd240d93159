"""The status of a ClusterConnection."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gbac.policy.entries import Acl, BrokerRole, Entry, is_deny, is_grant, service_of
from gbac.resources import open_by_default
from gbac.resources.broker_warnings import broker_warnings
from gbac.resources.problems import Problem
from gbac.resources.status import ClusterOidc
from gbac.sync import vanishing
from gbac.sync.attempts import PROGRESSING
from gbac.sync.departures import CRDS_DELETED, OBJECTS_LOST, revoke_token
from gbac.sync.facts import Facts
from gbac.sync.gaps import SAMPLE
from gbac.sync.jobs import WriteSettings
from gbac.sync.reading import SERVICES, SETTINGS
from gbac.sync.status.outcome import Outcome, first_outcome
from gbac.sync.status.situation import Situation
from gbac.sync.stored import REVOKE_LOST
from gbac.sync.trouble import ledger_trouble
from gbac.text import counted

_LONG_RUN_SECONDS = 2
_USUAL_ORDER = [
    ("create", "deny"),
    ("delete", "grant"),
    ("create", "role"),
    ("create", "grant"),
    ("delete", "deny"),
    ("delete", "role"),
]


def of_connection(situation: Situation) -> Outcome:
    outcome = first_outcome(
        (_invalid, _in_trouble, _unlisted, _faulty, _writing_settings, _in_a_long_run, _connected), situation
    )
    return replace(outcome, fields={**outcome.fields, **_cluster_fields(situation.facts)})


def entry_counts(situation: Situation) -> dict[str, int]:
    gaps = situation.gaps
    return {
        "managed": len(situation.facts.goal.wanted),
        "foreign": gaps.unmanaged.count,
        "toCreate": len(gaps.missing),
        "toDelete": len(gaps.surplus),
    }


def _invalid(situation: Situation) -> Outcome | None:
    problem = situation.facts.goal.of(situation.facts.goal.key).problem
    return Outcome.of(problem) if problem else None


def _in_trouble(situation: Situation) -> Outcome | None:
    return Outcome.of(situation.trouble) if situation.trouble else None


def _unlisted(situation: Situation) -> Outcome | None:
    """It speaks only by readings that were made since its last edit."""
    facts = situation.facts
    readable = {*SERVICES, SETTINGS} - facts.reading.unread.keys()
    listed = {name for name, attempt in facts.reading.listings.items() if attempt.began >= facts.reconfigured_at}
    if any(_is_used(facts, name) for name in readable - listed):
        return replace(Outcome.of(PROGRESSING), provisional=True)
    return None


def _faulty(situation: Situation) -> Outcome | None:
    faults, _ = _notices(situation)
    first = faults[0] if faults else next(_stranded(situation), None)
    if not first:
        return None
    outcome = Outcome.of(first, **_fields(situation))
    # No edit of an object mends what is wrong with the cluster.
    is_of_the_cluster = first in situation.facts.reading.notices or first in situation.unread().values()
    return replace(outcome, state="Unmet") if is_of_the_cluster and not first.waiting else outcome


def _writing_settings(situation: Situation) -> Outcome | None:
    facts = situation.facts
    if situation.plan.settings and facts.attempt(WriteSettings).began < facts.reading.listed_at(SETTINGS):
        return Outcome.of(PROGRESSING._replace(message="the operator is writing the OIDC settings"))
    return None


def _in_a_long_run(situation: Situation) -> Outcome | None:
    """Say how far a run of writes has got, once it has taken a while."""
    facts, timers = situation.facts, situation.timers
    began = min(timers.unheld.values(), default=facts.now) + facts.grant_delay
    left = len(timers.unheld.keys() - facts.reading.unsure)
    has_taken_a_while = facts.now >= began + _LONG_RUN_SECONDS and 0 < left < timers.run_length
    if not (has_taken_a_while or (situation.plan.is_one_long_run and facts.now >= began)):
        return None
    message = f"the operator has sent {timers.run_length - left} of {counted(timers.run_length, 'write')} to the broker"
    return Outcome("Reconciling", PROGRESSING.reason, message, passing=not has_taken_a_while)


def _connected(situation: Situation) -> Outcome:
    facts = situation.facts
    assert facts.goal.connection
    reason, doing = "Connected", "and applies the policy"
    if not facts.applies:
        reason, doing = "Observing", "but writes nothing, as the mode is Observe"
    remarks = [f"The operator is connected, {doing}", facts.reading.caveat, facts.goal.connection.cleartext_warning]
    message = ". ".join(remark.removesuffix(".") for remark in remarks if remark)
    counts_move = bool(situation.timers.unheld) or not situation.is_saved
    return Outcome("Ready", reason, message, _fields(situation), passing=counts_move)


def _cluster_fields(facts: Facts) -> dict[str, Any]:
    """The fields about the cluster. A connection whose status names its ledger there is the one that serves it."""
    if facts.unconnected or facts.ledgers is None:
        return {}
    fields: dict[str, Any] = {"clusterId": facts.reading.cluster_id}
    if facts.rival and facts.connection_status.get("ledger") == facts.saved.name:
        fields["ledger"] = None
    elif facts.applies and 0 in facts.saved.shards and facts.ledger is facts.saved:
        fields["ledger"] = facts.saved.name
    if not facts.rival:
        others = [
            {"clusterId": one.cluster_id, "entries": len(one.holders)} for one in facts.other_ledgers if one.holders
        ]
        fields["leftBehind"] = others or None
    return fields


def _fields(situation: Situation) -> dict[str, Any]:
    facts, gaps = situation.facts, situation.gaps
    faults, remarks = _notices(situation)
    writes = {*gaps.missing, *gaps.surplus, *heapq.nsmallest(SAMPLE, gaps.pruning.covered)}
    planned = heapq.nsmallest(SAMPLE, writes, key=lambda entry: _place(situation, entry))
    oidc = facts.goal.cluster_oidc
    return {
        "entries": entry_counts(situation),
        "foreignSample": list(map(str, gaps.unmanaged.sample)) or None,
        "plannedSample": [_planned(situation, entry) for entry in planned] or None,
        "notices": [{"reason": one.reason, "message": one.message} for one in [*faults, *remarks][: 2 * SAMPLE]]
        or None,
        "superusers": sorted(facts.reading.policy.superusers) or None,
        "oidc": oidc and oidc.model_dump(by_alias=True, include=set(ClusterOidc.model_fields)),
    }


def _planned(situation: Situation, entry: Entry) -> str:
    action = situation.gaps.action(entry)
    is_pruned = action == "delete" and situation.facts.is_unmanaged(entry)
    return f"{action} {entry} (prune)" if is_pruned else f"{action} {entry}"


def _place(situation: Situation, entry: Entry) -> tuple[int, Entry]:
    """Where a write comes if it overlaps no other."""
    sort = "deny" if is_deny(entry) else "grant"
    if isinstance(entry, BrokerRole):
        sort = "role"
    return _USUAL_ORDER.index((situation.gaps.action(entry), sort)), entry


def _notices(situation: Situation) -> tuple[list[Problem], list[Problem]]:
    """The notices that keep the connection from being Ready, and those that do not."""
    facts, settings = situation.facts, situation.plan.settings
    unread = situation.unread()
    unused = [why for name, why in unread.items() if not _is_used(facts, name)]
    unused += [
        one for one in facts.reading.notices if one.reason == "RegistryNotEnforcing" and not _is_used(facts, "registry")
    ]
    own = [_loss(situation), ledger_trouble(facts), settings.held if settings else None]
    found = dict.fromkeys([*unread.values(), *filter(None, own), *facts.reading.notices])
    faults = [one for one in found if one not in unused and one is not PROGRESSING]
    return faults, [*dict.fromkeys(unused), *_remarks(facts), *filter(None, [situation.gaps.pruning.held])]


def _remarks(facts: Facts) -> Iterator[Problem]:
    reading = facts.reading
    if reading.settings:
        yield from broker_warnings(reading.settings.authorizer, shadowing=reading.settings.shadowing)
    if message := open_by_default.notice(reading.policy):
        yield Problem("OpenByDefault", message)
    if facts.applies and (notice := vanishing.notice(reading.vanished, facts.goal.wanted)):
        yield notice
    if facts.goal.connection and (warning := facts.goal.connection.cleartext_warning):
        yield Problem("CleartextSecret", warning)
    for kind in sorted(facts.absent_kinds):
        remedy = "install it with `gbac crds | kubectl apply -f -`"
        yield Problem("CrdMissing", f"the CRD of {kind} is not installed, so no such object can be made; {remedy}")


def _is_used(facts: Facts, name: str) -> bool:
    """Whether a failure to read this service or role matters. For the registry or a role, it takes entries there."""
    if name == "registry":
        return any(service_of(entry) == name for entry in facts.goal.wanted)
    if name in (*SERVICES, SETTINGS):
        return True
    return any(not isinstance(entry, Acl) for entry in facts.ledger.holders.of_principal(name))


def _loss(situation: Situation) -> Problem | None:
    """What to say of objects that have gone, and are not known to be deleted."""
    gone = situation.gaps.departures
    if with_crd := [key for key, why in gone.lost.items() if why.reason == CRDS_DELETED]:
        return gone.lost[min(with_crd)]
    if gone.lost:
        message = (
            f"{counted(len(gone.lost), 'object')} went with a CRD or in a restore, and did not come back, such as "
            f"{min(gone.lost)}. Their ACLs stay on the broker, their checks stay in force, and no write widens access. "
            "Apply them again, or to revoke what they had, annotate this connection "
            f"{REVOKE_LOST}={revoke_token(situation.facts)}"
        )
        return OBJECTS_LOST._replace(message=message)
    for key, why in sorted(gone.unconfirmed.items()):
        if why is not PROGRESSING:
            return why._replace(message=f"{key} is gone, but {why.message}")
    return None


def _stranded(situation: Situation) -> Iterator[Problem]:
    """A grant that could not be revoked, and that has no object left to say so."""
    facts = situation.facts
    for entry in sorted(filter(is_grant, situation.gaps.surplus.intersection(situation.plan.held))):
        cause = situation.cause_of(entry)
        has_object = any(facts.goal.of(owner).stored for owner in facts.ledger.owners(entry))
        if cause and cause.reason != PROGRESSING.reason and not has_object:
            though = "prune covers it" if entry in situation.gaps.pruning.due else "its object is gone"
            message = f"{entry} is still on the broker, though {though}: {cause.message}"
            yield Problem("RevocationPending", message, waiting=True)
