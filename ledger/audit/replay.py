"""Computes a period afresh: from what its final run knew, as of another time, or with other settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import msgspec
from msgspec.structs import replace

from ledger.domain.billing_period import Cutoff, Run
from ledger.domain.run_queue import RunQueue
from ledger.errors import Held, LedgerError
from ledger.messages import codec
from ledger.messages.facts import SettingsChanged
from ledger.messages.statement import Statement
from ledger.rules.calendar import MANILA, shift
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import Calculation, calculate
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import Watcher, surplus_of
from ledger.store.log import Log


@dataclass(frozen=True)
class RecordedRun:
    """A statement in the log, and the run that gave it."""

    run: Run
    statement: Statement


def recorded_run(
    log: Log, period: str, kind: Literal["preliminary", "final"] | None = None
) -> RecordedRun:
    """The period's final run or, failing that, its latest preliminary one, unless `kind` picks."""
    log.require_facts()
    books = Books(log, log.head().position)
    state = books.period(period)
    if kind == "preliminary" or (kind is None and state.preview and not state.final):
        return RecordedRun(books.preview(period).run, books.preview(period).statement)
    statement = books.statement(period)
    assert state.final
    return RecordedRun(state.final.run, statement)


def recalculate(
    log: Log,
    of: RecordedRun,
    known: Cutoff | None = None,
    settings: Mapping[str, object] | None = None,
    progress: Progress | None = None,
    watcher: Watcher | None = None,
) -> Calculation:
    """Repeat a run on the books as it found them. `known` gives it other facts."""
    market = Market(Facts(log, known or of.run.known, settings), progress)
    return _calculate(market, Books(log, of.run.known.position), of.run, of.statement.run, watcher)


def _calculate(
    market: Market,
    books: Books,
    run: Run,
    kind: Literal["preliminary", "final"],
    watcher: Watcher | None = None,
) -> Calculation:
    try:
        return calculate(market, books, run, kind, partial(surplus_of, watcher=watcher))
    except Held as held:
        position = market.facts.known.position
        raise Held(
            held.reasons, f"the facts at position {position} would hold a run of {run.period}"
        ) from None


def replay(
    log: Log,
    period: str,
    position: int | None = None,
    settings: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> Statement:
    """The statement, computed afresh. It carries the issued one's seal only if the two are the same."""
    what_if = _settings(period, settings or {})
    if position is None:
        statement = recalculate(
            log, recorded_run(log, period, "final"), None, what_if, progress
        ).statement
    else:
        statement = _as_of(log, period, position, what_if, progress)
    issued = Books(log, log.head().position).period(period).statement
    if issued and replace(statement, seal=issued.seal) == issued:
        return issued
    tried = [f"{name}={value}" for name, value in what_if.items()]
    tried += [] if position is None else [f"the facts at position {position}"]
    notes = [f"this was not issued: it is a replay with {' and '.join(tried)}"] if tried else []
    return replace(statement, notes=[*statement.notes, *notes])


def _as_of(
    log: Log, period: str, position: int, what_if: Mapping[str, object], progress: Progress | None
) -> Statement:
    run = _run_for(log, period)
    if not position:
        first = log.head(1).recorded.astimezone(MANILA)
        raise LedgerError(
            f"nothing had been recorded by then; give a time after {first:%Y-%m-%dT%H:%M}"
        )
    # Earlier periods count as they stood then or, if they were not final yet, as this period's run found them.
    books = Books(log, min(position, run.known.position))
    if (books.pool.closed or "") < shift(period, -1):
        books = Books(log, run.known.position)
    return _calculate(
        Market(Facts(log, Cutoff(position), what_if), progress), books, run, "final"
    ).statement


def _run_for(log: Log, period: str) -> Run:
    """The date and the leave for gaps come from the period's own run or request."""
    books = Books(log, log.head().position)
    if not books.period(period).final:
        for held in reversed(books.get(RunQueue).state.open.values()):
            if (request := held.asked.request).period == period:
                return Run(
                    period, request.date, request.date, request.allow_gaps, Cutoff(books.position)
                )
    return recorded_run(log, period).run


def _settings(period: str, given: Mapping[str, str]) -> dict[str, object]:
    names = [
        name
        for name in SettingsChanged.__struct_fields__
        if name not in ("revision", "from_period")
    ]
    if unknown := [name for name in given if name not in names]:
        raise LedgerError(
            f"there is no setting {unknown[0]!r}; the settings are {', '.join(names)}"
        )
    try:
        data = {**given, "from_period": period}
        return msgspec.convert(
            data, SettingsChanged, strict=False, dec_hook=codec.from_wire
        ).changes
    except msgspec.ValidationError as error:
        raise LedgerError(
            f"bad setting: {codec.describe_error(error)}; docs/rules.md lists the values"
        ) from None
