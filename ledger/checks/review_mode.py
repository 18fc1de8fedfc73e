"""Decides which `review` setting applies to a run. If that is unclear, the run is held."""

from dataclasses import replace

from ledger.domain.run_queue import ReviewHold
from ledger.errors import Held
from ledger.messages.facts import RunKind, SettingsChanged
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts

_MODES_BY_STRICTNESS: tuple[ReviewMode, ...] = ("none", "findings", "always")


def determine_review_mode(
    facts: Facts, books: Books, period: str, kind: RunKind, earlier_hold: ReviewHold | None
) -> ReviewMode:
    """Return the review mode for a run of a period. Raises Held if the setting is in conflict.

    The strictest setting applies, among the periods that the run settles and the period whose
    statement bills it. A run that was held for review keeps at least the mode of that hold,
    unless review has been turned off explicitly since. A retraction therefore cannot release it.
    """
    billing_period = max(period, books.next_period or period)
    affected_periods = {period, billing_period}
    if kind == "restatement":
        affected_periods.update(later for later in books.periods if later > period)
    mode = _strictest(*(_review_setting(facts, affected) for affected in sorted(affected_periods)))
    if earlier_hold is None:
        return mode
    if mode == "none" and _was_turned_off_since(facts, earlier_hold, billing_period):
        return mode
    return _strictest(mode, earlier_hold.mode)


def review_for(
    facts: Facts,
    books: Books,
    period: str,
    earlier_hold: ReviewHold | None = None,
    *,
    kind: RunKind = "final",
) -> ReviewMode:
    """Return the review mode to show for a run of a period: "always" if it is undetermined."""
    try:
        return determine_review_mode(facts, books, period, kind, earlier_hold)
    except Held:
        return "always"


def _strictest(*modes: ReviewMode) -> ReviewMode:
    return max(modes, key=_MODES_BY_STRICTNESS.index)


def _review_setting(facts: Facts, period: str) -> ReviewMode:
    """Return a period's `review` setting. Raises Held if two messages disagree on it."""
    try:
        mode: ReviewMode = facts.setting(period, "review")
    except Held as held:
        conflict = held.diagnostics[0]
        message = f"the `review` setting of {period} is undetermined: {conflict.message}"
        raise Held([replace(conflict, code="review_undetermined", message=message)]) from None
    return mode


def _was_turned_off_since(facts: Facts, hold: ReviewHold, billing_period: str) -> bool:
    """Return whether a message that the held run had not seen sets `review` to "none"."""
    return any(
        recorded.fact.review == "none"
        and recorded.fact.from_period <= billing_period
        and not hold.could_see(recorded.receipt)
        for recorded in facts.unretracted(SettingsChanged)
    )
