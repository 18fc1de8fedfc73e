"""The `replay` command: a statement as issued, as of another time, or with other settings."""

from collections.abc import Mapping
from typing import Literal, get_args, get_origin, get_type_hints

import msgspec
from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff, Run
from ledger.errors import LedgerError
from ledger.messages import codec
from ledger.messages.facts import SettingsChanged
from ledger.messages.statement import Statement
from ledger.rules.calendar import MANILA, shift
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.runs import recalculate_run, recorded_run
from ledger.settlement.runs.requests import find_open_run, run_for_request
from ledger.settlement.trading.market import Market, Progress
from ledger.store.log import Log


def replay(
    log: Log,
    period: str,
    position: int | None = None,
    settings: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    *,
    allow_gaps: bool = False,
) -> Statement:
    """Calculate a period's statement again, without posting anything.

    By default it uses the data that the final run had. `position` uses the data at that position
    instead, and `settings` overrides some settings. If the result equals the issued statement, the
    issued statement is returned, with its seal. Any other result has no seal.
    """
    overrides = _parse_settings(period, settings or {})
    current_books = Books(log, log.head().position)
    if position is None:
        run = recorded_run(log, period, "final").run
        facts = Facts.of_run(log, run, overrides)
        books = Books(log, run.known.position)
    else:
        run = _latest_run_of(current_books, period)
        _check_log_had_begun(log, position)
        facts = Facts(log, Cutoff(position), overrides)
        books = _books_as_of(log, position, run)
    run = replace(run, allow_gaps=run.allow_gaps or allow_gaps)
    statement = recalculate_run(Market(facts, progress), books, run).statement

    if current_books.period(period).statement:
        issued = recorded_run(log, period, "final")
        if not issued.differences_from(statement):
            return issued.statement
    variations = [f"{name}={value}" for name, value in overrides.items()]
    if position is not None:
        variations.append(f"the facts at position {position}")
    if not variations:
        return statement
    note = f"this was not issued: it is a replay with {' and '.join(variations)}"
    return replace(statement, notes=[*statement.notes, note])


def _latest_run_of(books: Books, period: str) -> Run:
    """Return the period's final run, or else its open request, or else its preliminary run.

    A replay as of another time takes its date and `allow_gaps` from this run.
    """
    waiting = find_open_run(books, period, ["final", "preliminary"])
    if waiting and not books.period(period).final:
        request = waiting.request
        facts = Facts(books.log, Cutoff(books.position))
        return run_for_request(request, books, facts, request.date)
    return recorded_run(books.log, period).run


def _check_log_had_begun(log: Log, position: int) -> None:
    """Raise LedgerError if a time was given that is before the log's first event."""
    if position:
        return
    first_time = log.head(1).recorded.astimezone(MANILA)
    hint = f"give --as-of a time after {first_time:%Y-%m-%dT%H:%M} (Manila time)"
    message = "nothing had been recorded by then"
    detail = "--as-of is the time when the ledger recorded the data, and not a trading date."
    raise LedgerError(Diagnostic("before_first_event", message, detail, hint))


def _books_as_of(log: Log, position: int, run: Run) -> Books:
    """Return the books for a replay that uses the data at another position than its run did.

    The books at that position are used if it is before the run, and the previous period was final
    by then. Otherwise the run's own books are used, since later books may include its postings.
    """
    books = Books(log, min(position, run.known.position))
    latest_final_period = books.pool.closed or ""
    if latest_final_period >= shift(run.period, -1):
        return books
    return Books(log, run.known.position)


def _parse_settings(period: str, texts: Mapping[str, str]) -> dict[str, object]:
    """Convert settings from text to their own types. Raises LedgerError for a bad name or value."""
    not_settings = ("revision", "from_period")
    names = [name for name in SettingsChanged.__struct_fields__ if name not in not_settings]
    for name in texts:
        if name not in names:
            message = f"there is no setting {name!r}"
            hint = f"use one of these: {', '.join(names)}"
            raise LedgerError(Diagnostic("unknown_setting", message, "", hint, {"setting": name}))
    data = {**texts, "from_period": period}
    try:
        fact = msgspec.convert(data, SettingsChanged, strict=False, dec_hook=codec.from_wire)
    except msgspec.ValidationError as error:
        raise LedgerError(_describe_bad_setting(error)) from None
    return fact.changes


def _describe_bad_setting(error: msgspec.ValidationError) -> Diagnostic:
    """Say why a setting's value was refused, and list its choices if it has a fixed set."""
    problem = codec.diagnose_decode_error(error)
    # Each setting's type is `X | None`. An error about several settings names no field.
    optional_type = get_type_hints(SettingsChanged).get(str(problem.values.get("field")))
    literals = [member for member in get_args(optional_type) if get_origin(member) is Literal]
    choices = [str(choice) for literal in literals for choice in get_args(literal)]
    if choices:
        hint = f"give one of: {', '.join(choices)}"
    elif problem.code == "invalid_data":
        hint = "docs/reference/settings.md lists the values that each setting allows"
    else:
        hint = problem.hint
    message = f"bad setting: {problem.message}"
    return Diagnostic("bad_setting", message, problem.detail, hint, {"choices": choices})
