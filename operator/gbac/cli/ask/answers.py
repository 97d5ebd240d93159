"""The answer of `can-i`, as text and as JSON."""

import textwrap
from typing import NamedTuple

from gbac.cli.ask.advice import Advice, advise
from gbac.cli.ask.login import Login
from gbac.cli.ask.wording import access_of
from gbac.cli.output import path_of, table, verdict
from gbac.cli.shapes import Json, decision_json, end_json, match_json, request_json
from gbac.cli.sources.loaded import Loaded
from gbac.policy.actions import Need
from gbac.policy.endings import NEVER, end_of_access, end_of_verdict
from gbac.policy.evaluator import Decision, Request
from gbac.policy.explanation import Check, Explanation, explain

_Rows = list[tuple[str, str]]


class Answer(NamedTuple):
    action: str | None
    explanation: Explanation
    advice: Advice
    end: float  # of the access, or of the denies in its way
    login: Login | None
    sources: str

    @property
    def allowed(self) -> bool:
        return not self.explanation.failed

    def as_text(self) -> str:
        explanation, first = self.explanation, self.explanation.needs[0][-1]
        if self.action:
            rows = _action_rows(self.action, explanation)
        else:
            rows = [("request", str(first.request)), *_reasons(first)]
        if until := end_json(self.end):
            rows.append(("until", until if self.allowed else f"{until}, when the binding that brings the deny expires"))
        rows += [("missing", f"allow {access_of(request)}") for request in explanation.missing]
        rows += [("cause", cause) for cause in self.advice.causes]
        if self.advice.remedy:
            rows.append(("remedy", self.advice.remedy))
        if self.login:
            rows = [*(("login", f"the broker would refuse it, as {rule.message}") for rule in self.login.broken), *rows]
            rows.append(("verified", self.login.verification))
        text = f"{verdict(self.allowed)}\n{table([*rows, ('sources', self.sources)], '  ')}"
        return f"{text}\n\n{textwrap.indent(self.advice.grant, '  ').rstrip()}" if self.advice.grant else text

    def as_json(self) -> Json:
        explanation = self.explanation
        deciding = explanation.failed[0] if explanation.failed else explanation.needs[0][-1]
        return _check_json(deciding) | {
            "action": self.action,
            "checks": [_check_json(check) for check in explanation.checks],
            "missing": [request_json(request) for request in explanation.missing],
            "causes": self.advice.causes,
            "remedy": self.advice.remedy,
            "grant": self.advice.grant,
            "expiresAt": end_json(self.end),
            "verified": self.login.verified if self.login else None,
        }


def answer_to(
    loaded: Loaded, needs: list[Need], *, named: bool, action: str | None = None, login: Login | None = None
) -> Answer:
    """The answer about these needs. A grant is offered only if someone `named` their identity: see `advise`."""
    policy = loaded.declared.policy
    explanation = explain(policy, needs)
    if explanation.failed:
        denied = (check.request for check in explanation.failed if check.denies)
        end = max((end_of_verdict(policy, request, loaded.ends) for request in denied), default=NEVER)
    else:
        end = end_of_access(policy, needs, loaded.ends)
    return Answer(
        action, explanation, advise(loaded.declared, explanation, named=named), end, login, loaded.source_list
    )


def refused_login_json(reason: str, action: str | None, request: Request) -> Json:
    """The keys of any other answer, though the broker gets to no check."""
    refusal = _check_json(Check(request, Decision("default"), [], [], [])) | {"basis": "login", "reason": reason}
    no_advice: Json = {"missing": [], "causes": [], "remedy": None, "grant": None, "expiresAt": None}
    return refusal | {"action": action, "checks": [], "verified": False} | no_advice


def _action_rows(action: str, explanation: Explanation) -> _Rows:
    """Each check that the broker makes for a client action, with its reasons."""
    request = explanation.needs[0][-1].request
    host = f" from {request.host}" if request.host else ""
    rows = [("action", f"{action} for {request.who}{host}")]
    shown = set()  # Describe mostly has the same reasons as the check before it
    for alternatives in explanation.needs:
        for index, check in enumerate(alternatives):
            summary = f"{access_of(check.request)}: {'allowed' if check.decision.allowed else 'denied'}"
            rows.append(("or" if index else "needs", summary))
            reasons = tuple(_reasons(check))
            if reasons not in shown and (check.decision.basis != "default" or check.near_misses):
                rows += [("  " + label, text) for label, text in reasons]
            shown.add(reasons)
    return rows


def _reasons(check: Check) -> _Rows:
    rows = [("reason", check.decision.reason)]
    if match := check.decision.match:
        rows = [("rule", str(match.acl)), ("from", match.source), ("path", path_of(match))]
        if match.bound_by:
            rows.append(("binding", match.bound_by))
    rows += [("also", str(deny)) for deny in check.denies[1:]]
    rows += [("overrides", str(allow)) for allow in check.overridden]
    return rows + [("near miss", str(miss)) for miss in check.near_misses if not check.decision.allowed]


def _check_json(check: Check) -> Json:
    return decision_json(check.request, check.decision) | {
        "denies": [match_json(deny) for deny in check.denies],
        "overridden": [match_json(allow) for allow in check.overridden],
        "nearMisses": [{"rule": match_json(miss.match), "differences": miss.differences} for miss in check.near_misses],
    }
