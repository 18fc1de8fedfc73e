"""Use cases that calculate a period again: replay, explanation and comparison."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ledger.audit import diff as diffs
from ledger.audit import explain as explanations
from ledger.audit.explanation import flatten_tree
from ledger.diagnostics import Diagnostic
from ledger.messages.statement import Statement
from ledger.reports.as_of import position_of
from ledger.service.arguments import (
    AsOfArgument,
    Comparison,
    DateArgument,
    Progress,
    parse_date_or_today,
    parse_period,
    require_choice,
)
from ledger.service.store import Store
from ledger.settlement.replay import statements as replays
from ledger.settlement.replay.runs import recorded_run
from ledger.store.log import Log

__all__ = ["ReplayResult", "diff", "explain", "flatten_tree", "replay"]

_MAX_LISTED_DIFFERENCES = 20


@dataclass(frozen=True)
class ReplayResult:
    """A statement that was calculated again.

    Attributes:
        statement: The result. It has a seal only if it equals the issued statement.
        mismatch: Lists the differences, if the result should equal the issued one and does not.
    """

    statement: Statement
    mismatch: Diagnostic | None = None


def replay(
    store: Store,
    period: str,
    *,
    as_of: AsOfArgument = None,
    settings: Mapping[str, str] | None = None,
    allow_gaps: bool = False,
    progress: Progress | None = None,
) -> ReplayResult:
    """Calculate a period from the data that its final run used. Nothing is posted.

    `as_of` uses the data of another moment, and `settings` tries other settings. With either of
    them, a different result is expected and is not a mismatch. `allow_gaps` allows missing
    readings even if the period's own run did not.
    """
    period = parse_period(period)
    log = store.open_for_reading()
    position = None if as_of in (None, "") else position_of(log, as_of)
    statement = replays.replay(log, period, position, settings, progress, allow_gaps=allow_gaps)
    if statement.seal or position is not None or settings or allow_gaps:
        return ReplayResult(statement)
    return ReplayResult(statement, _describe_mismatch(log, statement))


def _describe_mismatch(log: Log, replayed: Statement) -> Diagnostic:
    """List the first differences between a replayed statement and the issued one."""
    differences = recorded_run(log, replayed.period).differences_from(replayed)
    first_differences = differences[:_MAX_LISTED_DIFFERENCES]
    return Diagnostic(
        "replay_differs",
        f"the replay differs from the issued statement of {replayed.period}",
        detail="\n".join(f"- {difference}" for difference in first_differences),
        hint="run `wesm-ledger verify` to check the whole ledger",
        values={"period": replayed.period},
    )


def explain(
    store: Store,
    period: str,
    participant: str,
    *,
    kind: str | None = None,
    days: Collection[DateArgument] | None = (),
    progress: Progress | None = None,
) -> explanations.Explanation:
    """Explain each of a participant's lines as a tree of formulas and source messages.

    A long line shows its intervals only for the trading dates in `days`, or for all if it is None.
    """
    period = parse_period(period)
    dates = None if days is None else [parse_date_or_today(day) for day in days]
    log = store.open_for_reading()
    return explanations.explain(log, period, participant, kind, dates, progress)


def diff(
    store: Store, period: str, *, against: Comparison = "today", allow_gaps: bool = False
) -> diffs.Diff:
    """Compare two versions of a period, and name the messages that caused the differences."""
    period = parse_period(period)
    require_choice(against, Comparison, "--against")
    return diffs.diff(store.open_for_reading(), period, against, allow_gaps)
