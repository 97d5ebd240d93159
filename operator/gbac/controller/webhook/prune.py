"""What a dry run of a connection says of its `prune`."""

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.entries import tally
from gbac.resources import pruning
from gbac.resources.connection import ClusterConnection
from gbac.sync.prune import operator_of

_MOST_SHOWN = 10


def would_prune(goals: GoalBuilder, new: ClusterConnection) -> list[str]:
    """The warnings. They go by this replica's last reading of the broker, and by the objects as they are now."""
    if not new.prune:
        return []
    declared, reading = goals.declarations, goals.reading
    if not (goals.knows_the_broker and declared.connection and declared.connection.target == new.target):
        return ["The operator has not read this broker, so it cannot say what spec.prune would revoke; see gbac plan"]
    unwanted = {entry for entry in reading.present if entry not in goals.ledger.holders}
    for key in declared.resources:
        unwanted -= declared.on_broker(key)
    operator = operator_of(declared.claims.get(goals.key, ()))
    covered = sorted(entry for entry in unwanted if pruning.covers(new, entry, reading.policy, operator))
    when = f"after {new.prune.after}" if new.mode == "Apply" else "in the mode Apply"
    warnings = [f"Of what is unmanaged now, spec.prune would revoke {tally(covered)} {when}"]
    if why := pruning.why_held(new, len(covered), objects_lost=False):
        warnings = [f"Of what is unmanaged now, spec.prune covers {tally(covered)}, but {why}"]
    warnings += [f"prune: {entry}" for entry in covered[:_MOST_SHOWN]]
    if len(covered) > _MOST_SHOWN:
        warnings.append(f"prune: and {len(covered) - _MOST_SHOWN:,} more; gbac plan lists them")
    return warnings
