"""What `gbac status` found, and how it is printed."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field

from gbac.cli.shapes import Json
from gbac.resources.objects import Key
from gbac.text import counted, printable

NOT_CHECKED = "NotChecked"
_MOST_SHOWN = 3  # of each code, so that the answer fits a screen
_INDENT = " " * len("problem  ")


@dataclass(frozen=True)
class Concern:
    code: str
    object: str
    message: str  # the cause, and what to do


@dataclass
class Health:
    good: list[str] = field(default_factory=list)
    problems: list[Concern] = field(default_factory=list)
    warnings: list[Concern] = field(default_factory=list)
    saw_objects: bool = False  # whether any namespaced kind could be listed

    def ok(self, text: str) -> None:
        self.good.append(printable(text))

    def problem(self, code: str, about: Key | str, message: str) -> None:
        self.problems.append(_concern(code, about, message))

    def warning(self, code: str, about: Key | str, message: str) -> None:
        self.warnings.append(_concern(code, about, message))

    def not_checked(self, about: Key | str, why: str) -> None:
        """Something could not be looked at. That is no problem of the cluster's, but nor is all known to be well."""
        self.warning(NOT_CHECKED, about, why)

    @property
    def complete(self) -> bool:
        return all(warning.code != NOT_CHECKED for warning in self.warnings)

    def as_json(self) -> Json:
        return {
            "problems": list(map(vars, self.problems)),
            "warnings": list(map(vars, self.warnings)),
            "ok": self.good,
            "complete": self.complete,
        }

    def as_text(self) -> str:
        lines = [f"ok       {text}" for text in self.good]
        lines += _by_code("warning", self.warnings)
        lines += _by_code("problem", self.problems)
        return "\n".join([*lines, "", self._summary()])

    def _summary(self) -> str:
        if not (self.problems or self.warnings):
            return "All is well."
        problems = counted(len(self.problems), "problem") if self.problems else "No problem"
        totals = f"{problems} and {counted(len(self.warnings), 'warning')}" if self.warnings else problems
        return f"{totals}." if self.complete else f"{totals}, but not everything could be checked."


def _concern(code: str, about: Key | str, message: str) -> Concern:
    """Whoever may write a status chooses its text, so none of it may drive the terminal."""
    return Concern(printable(code), printable(str(about)), printable(message))


def _by_code(level: str, concerns: list[Concern]) -> Iterator[str]:
    groups: dict[str, list[Concern]] = {}
    for concern in concerns:
        groups.setdefault(concern.code, []).append(concern)
    for code, group in groups.items():
        yield f"{level}  {code}" if len(group) == 1 else f"{level}  {code} ({len(group)})"
        shown = group if code == NOT_CHECKED else group[:_MOST_SHOWN]
        for concern in shown:
            yield textwrap.indent(f"{concern.object}: {concern.message}", _INDENT)
        if more := len(group) - len(shown):
            yield f"{_INDENT}... and {more} more; -o json lists them all"
