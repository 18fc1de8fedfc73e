"""The one type that describes a problem to a user: an error, a refusal, a hold or a warning."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, Self

Severity = Literal["error", "warning", "note", "refused", "held", "finding"]
Value = str | int | list[str]


@dataclass(frozen=True)
class Diagnostic:
    """A problem, its specifics and the next step.

    Programs and tests read `code` and `values`. The three texts are for people, and their wording
    may change in any release.

    Attributes:
        code: Names the kind of problem in snake_case, such as `missing_tbill_rate`.
        message: States the problem in one short line, in lower case and with no full stop.
        detail: Gives the specifics in complete sentences.
        hint: Says what to do next, as a lower-case imperative phrase or a bare command, with no
            full stop. A command that it names must work in that situation.
        values: The ids and figures that the texts mention. Amounts and dates are strings.
    """

    code: str
    message: str
    detail: str = ""
    hint: str = ""
    values: dict[str, Value] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        """Return the whole text on one line, for JSON fields, logs and table cells."""
        text = self.message
        if self.detail:
            text += ". " + " ".join(self.detail.splitlines())
        if self.hint:
            text = f"{text.removesuffix('.')}. Hint: {self.hint}"
        return text

    def render(self, severity: Severity) -> str:
        """Return the text for a terminal, with the detail and the hint on lines of their own."""
        lines = [f"{severity}: {self.message}"]
        lines += [f"  {line}" for line in self.detail.splitlines()]
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(lines)

    def located(self, place: str, **values: Value) -> Self:
        """Return a copy whose message begins with a place, such as a file and a row."""
        return replace(self, message=f"{place}: {self.message}", values=self.values | values)


Notify = Callable[[Diagnostic], None]


def with_place(notify: Notify, place: str, **values: Value) -> Notify:
    """Return a function that passes each notice on with a place, such as a file, before it."""
    return lambda notice: notify(notice.located(place, **values))


def as_diagnostic(problem: Diagnostic | str) -> Diagnostic:
    """Wrap plain text, such as a reason that an earlier release stored without a code."""
    if isinstance(problem, Diagnostic):
        return problem
    return Diagnostic("unclassified", problem)


def plural(count: int, noun: str, plural_noun: str = "") -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural_noun or noun + 's'}"
