"""What keeps a whole connection from working."""

from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.facts import Facts
from gbac.sync.jobs import LEDGER, DeleteLedger, ListObjects, LoadLedgers, OpenBroker, SaveLedger

DUPLICATE = "DuplicateConnection"
SLOW_LEDGER = PROGRESSING._replace(message="the API server is slow to save the ledger")


def trouble(facts: Facts) -> Problem | None:
    """The first reason why nothing can be written to the broker. It is PROGRESSING if that may well pass at once."""
    goal = facts.goal
    if problem := why_uninformed(facts):
        return problem
    if not goal.connection and goal.of(goal.key).live:
        return Problem("ConnectionInvalid", f"waiting for {goal.key} to be corrected", waiting=True)
    if not goal.connection:
        message = f"waiting for {goal.key}, which does not exist{facts.connection_hint}"
        return Problem("ConnectionNotFound", message, waiting=True)
    if facts.unconnected:
        # One failure is kept quiet until it is retried, or a broker's restart would rewrite every status twice.
        first_failure = facts.attempt(OpenBroker).failures == 1 and facts.reading.listings
        return PROGRESSING if first_failure else facts.unconnected
    if facts.rival:
        message = f"{facts.rival} already serves the cluster that {goal.key} reaches. Use that one, or delete it"
        return Problem(DUPLICATE, message)
    return None


def why_uninformed(facts: Facts) -> Problem | None:
    """Why the objects or the ledger are not known. Not even the ledger is written then."""
    loading = facts.attempt(LoadLedgers).problem
    if facts.objects_in_doubt:
        return facts.attempt(ListObjects).problem or PROGRESSING
    if facts.ledgers is None or (loading and not loading.waiting):
        return loading or PROGRESSING
    return None


def ledger_trouble(facts: Facts) -> Problem | None:
    """Why the last try to read or change the ledger failed."""
    attempts = [facts.attempt(job) for job in (SaveLedger, LoadLedgers, DeleteLedger)]
    return next((attempt.problem for attempt in attempts if attempt.problem), None)


def why_unsaved(facts: Facts) -> Problem:
    """What to say of a row or a note that is not saved yet."""
    return ledger_trouble(facts) or (SLOW_LEDGER if facts.is_slow(LEDGER) else PROGRESSING)
