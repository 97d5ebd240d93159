"""What `gbac plan` shows: the operator's own decisions, with nothing saved or sent."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from gbac.brokers.base import by_service
from gbac.cli.review.dry_run import DryRun, Step
from gbac.cli.shapes import Json, entry_json
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.entries import BrokerRole, Entry, tally
from gbac.resources.problems import Problem
from gbac.resources.status import ClusterOidc
from gbac.sync.attempts import Attempt
from gbac.sync.facts import Facts
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.notes import KnownSettings
from gbac.sync.parts import Owners
from gbac.sync.reading import SERVICES, Action, Reading
from gbac.sync.shards import LedgerError
from gbac.sync.stored import Stored
from gbac.text import InputError, quoted


@dataclass(frozen=True)
class Rehearsal:
    settings: dict[str, str]  # the OIDC settings to write
    steps: list[Step]
    held: dict[Entry, tuple[Action, Problem]]
    adopted: list[Entry]
    foreign: list[Entry]
    owners: Mapping[Entry, Owners]  # what `prune` revokes has none

    @property
    def writes(self) -> bool:
        return bool(self.settings or self.steps)

    def as_json(self) -> Json:
        def row(entry: Entry, **more: object) -> Json:
            pruned = {} if self.owners[entry] else {"prune": True}
            return more | entry_json(entry) | {"objects": self._objects(entry)} | pruned

        steps = enumerate(self.steps, 1)
        return {
            "settings": self.settings,
            "writes": [row(entry, step=number, action=step.action) for number, step in steps for entry in step.entries],
            "held": [
                row(entry, action=action, reason=why.reason, message=why.message)
                for entry, (action, why) in self.held.items()
            ],
            "adopted": list(map(row, self.adopted)),
            "foreign": list(map(entry_json, self.foreign)),
        }

    def as_text(self) -> str:
        def line(sign: str, entry: Entry) -> str:
            first, *others = self._objects(entry) or ["revoked before" if self.owners[entry] else "prune"]
            objects = f"{first} and {len(others)} more" if others else first
            return f"{sign} {entry} ({objects})"

        foreign, signs = self.foreign, {"create": "+", "delete": "-"}
        # What needs a decision comes last, where a terminal still shows it.
        sections = {
            "Unmanaged, and left alone": [f"? {entry}" for entry in foreign],
            "Adopted without a write, and revoked with their objects": [line("=", entry) for entry in self.adopted],
            "OIDC settings": [f"~ {name}: {quoted(value)}" for name, value in self.settings.items()],
            **{
                f"Step {number}, {step.action}": [line(signs[step.action], entry) for entry in step.entries]
                for number, step in enumerate(self.steps, 1)
            },
            "Held back": [f"{line('!', entry)}\n    {why.message}" for entry, (_, why) in self.held.items()],
        }
        create, delete = (
            tally(entry for step in self.steps if step.action == one for entry in step.entries) for one in signs
        )
        writes = f"Would create {create}, and delete {delete}" if self.writes else "Nothing to write"
        summary = f"{writes}; {len(self.held)} held back, {len(self.adopted)} to adopt, {len(foreign)} unmanaged."
        return "\n\n".join(
            [*("\n  ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines), summary]
        )

    def _objects(self, entry: Entry) -> list[str]:
        return [str(key) for key in self.owners[entry] if key != TOMBSTONE]


def read_ledger(sources: Sources, loaded: Loaded) -> Ledger | None:
    why = "a listing does not say which ACLs the operator manages"
    try:
        if not sources.state:
            where = sources.kube()
            from gbac.cli.sources import context

            ledger = asyncio.run(context.ledger(loaded, where))
            if ledger:
                loaded.sources.append("the ledger")
            return ledger
    except LedgerError as error:
        raise InputError(f"{error}. The operator writes nothing until then") from None
    except InputError as error:
        why = (
            f"the ledger, which says which ACLs the operator manages, cannot be read ({str(error).partition('; ')[0]})"
        )
    connection = loaded.declared.connection
    deletes = "only what prune covers" if connection and connection.prune else "nothing"
    loaded.warn(f"{why}, so this is the plan of a first start, which deletes {deletes}")
    return None


def rehearse(loaded: Loaded, ledger: Ledger | None) -> Rehearsal:
    name = loaded.declared.connection_key.name
    goals = GoalBuilder.of(
        name, {one.key: Stored(one) for one in loaded.declared.resources.values()}, loaded.declared.now
    )
    goals.log_in_as(loaded.login)
    first = _facts_of(loaded, goals, ledger or Ledger(name, loaded.cluster_id))
    goals.follow(first.ledger, first.reading)
    for key, declared in goals.goal().objects.items():
        if declared.stored and declared.problem and not loaded.declared.compiled[key].problem:
            # A fault that only the listing shows.
            loaded.warn(f"{declared.stored.resource.source} grants nothing: {declared.problem.message}")
    dry_run = DryRun(goals, first)
    last, facts, settings = dry_run.run(), dry_run.facts, _settings(loaded)
    if settings and last.plan.settings and last.plan.settings.held:
        loaded.warn(last.plan.settings.held.message)
        settings = {}
    unrecorded = sorted(entry for entry in first.reading.present if first.is_unmanaged(entry))
    adopted = [entry for entry in unrecorded if entry in facts.ledger.holders]
    foreign = [
        entry for entry in facts.reading.present if facts.is_unmanaged(entry) and not isinstance(entry, BrokerRole)
    ]
    held = {entry: (last.gaps.action(entry), why) for entry, why in sorted(last.plan.held.items())}
    if why := last.gaps.pruning.held:
        held |= dict.fromkeys(sorted(last.gaps.pruning.covered), ("delete", why))
    owners = {entry: facts.ledger.owners(entry) or facts.goal.owners(entry) for entry in (*held, *adopted)}
    return Rehearsal(settings, dry_run.steps, held, adopted, sorted(foreign), owners | dry_run.owners)


def _facts_of(loaded: Loaded, goals: GoalBuilder, ledger: Ledger) -> Facts:
    """As the operator would have them after reading everything."""
    declared, policy = loaded.declared, loaded.declared.policy
    recorded = (entry for entry, owners in ledger.holders.items() if owners != (TOMBSTONE,))
    reading = Reading(ledger.cluster_id).reopened(entry for entry in recorded if not loaded.was_read(entry))
    found = by_service(loaded.present or ())
    unread_roles = {name: why for name, why in loaded.unread.items() if name not in SERVICES}
    for service in set(SERVICES) - loaded.unread.keys():
        reading = reading.listed(service, set(found.get(service, ())), unread_roles if service == "roles" else {}, 0, 0)
    # Unless the cluster itself was read, its settings are taken to be as the connection says.
    oidc = declared.cluster_oidc or (None if loaded.settings else declared.oidc)
    known = KnownSettings.of(declared.connection, oidc, policy.superusers, policy.unenforced, policy.enforces_ranges)
    reading = reading.not_read(loaded.unread, 0).inspected(known, (), "", Attempt(0, 0))
    ledgers = {ledger.cluster_id: ledger}
    return Facts(goals.goal(), reading, time_of_day=declared.now, ledgers=ledgers, unconnected=None)


def _settings(loaded: Loaded) -> dict[str, str]:
    connection = loaded.declared.connection
    if not (connection and connection.oidc.manage and loaded.cluster_id):
        return {}
    wanted, found = (
        oidc.model_dump(by_alias=True, include=set(ClusterOidc.model_fields)) if oidc else {}
        for oidc in (connection.oidc, loaded.declared.cluster_oidc)
    )
    return {name: value for name, value in wanted.items() if found.get(name) != value}
