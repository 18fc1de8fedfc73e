"""The Python API. Each method returns what its command prints with `--format json`, as dicts and lists.

So there is one public shape for each result, and amounts are decimal strings, never floats.
"""

import datetime
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

from ledger.audit import diff, explain, replay, verify
from ledger.audit.bundle import verify_bundle
from ledger.audit.explain_pairs import explain_pairs
from ledger.clock import manila_today
from ledger.domain.billing_period import Adjusted
from ledger.errors import LedgerError
from ledger.exports import export
from ledger.exports.bill_files import write_bills
from ledger.messages.codec import plain
from ledger.messages.facts import RunKind
from ledger.reports import accounts, allocations, claims, status
from ledger.reports.as_of import position_of
from ledger.reports.runs import summary
from ledger.rules.calendar import read_period
from ledger.settlement.books.books import Books
from ledger.settlement.facts import refusals
from ledger.settlement.runs import commands
from ledger.settlement.runs.queue import Outcome
from ledger.settlement.runs.retrying import try_again
from ledger.store.backup import back_up
from ledger.store.log import Log

AsOf = int | str | datetime.datetime | None
Day = datetime.date | str
Result = dict[str, Any]
T = TypeVar("T")


class Ledger:
    """A store, open until `close` or the end of a `with` block. Use it from one thread at a time."""

    def __init__(self, db: str | os.PathLike[str], *, create: bool = False, read_only: bool = False) -> None:
        self._log = Log.open(os.fspath(db), create=create, read_only=read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._log.db.close()

    def import_files(self, *paths: str | os.PathLike[str], revision: int = 0) -> Result:
        """Take files in. Refusals and held runs are in the result, not raised."""
        from ledger.files.importing import import_files
        from ledger.files.options import Options

        notices: list[str] = []
        report = import_files(self._log, [*map(Path, paths)], Options(revision=revision), notices.append)
        return _result({**report.summary(), "notices": notices})

    def settle(
        self,
        period: str,
        *,
        run: RunKind = "preliminary",
        date: Day | None = None,
        allow_gaps: bool = False,
        reason: str | None = None,
        revision: int = 0,
    ) -> Result:
        """Raises Held, with its `reasons`, if the run is held."""
        kind = _choice(run, RunKind)
        posted = commands.settle(
            self._log, _period(period), kind, _date(date), allow_gaps, reason=reason, revision=revision
        )
        # An adjustment also has the fields of its record in the log, on which released programs rely.
        return _result(summary(posted)) | (_result(posted) if isinstance(posted, Adjusted) else {})

    def status(self, *, on: Day | None = None) -> Result:
        return _result(status.status(self._log, _date(on), position_of(self._log)))

    def statement(self, period: str) -> Result:
        return _result(Books(self._log, position_of(self._log)).statement(_period(period)))

    def replay(self, period: str, *, as_of: AsOf = None, settings: Mapping[str, str] | None = None) -> Result:
        """The result has a `seal` only if it equals the issued statement."""
        position = None if as_of is None else position_of(self._log, as_of)
        return _result(replay.replay(self._log, _period(period), position, settings))

    def pool(self, *, as_of: AsOf = None) -> list[Result]:
        return [*map(_result, accounts.pool_history(self._log, position_of(self._log, as_of)))]

    def account(self, participant: str, *, as_of: AsOf = None) -> Result:
        return _result(accounts.account(self._log, participant, position_of(self._log, as_of)))

    def installments(self, claim: str | None = None, *, as_of: AsOf = None) -> list[Result]:
        return [*map(_result, accounts.installments(self._log, position_of(self._log, as_of), claim))]

    def claims(self, *, on: Day | None = None) -> list[Result]:
        return [*map(_result, claims.work_list(self._log, _date(on), position_of(self._log)))]

    def explain(
        self,
        period: str,
        participant: str,
        *,
        kind: str | None = None,
        days: Collection[Day] | None = (),
    ) -> Result:
        """A long line shows its intervals only for `days`, or for every day if that is None."""
        return _result(
            explain.explain(
                self._log, _period(period), participant, kind, None if days is None else [*map(_date, days)]
            )
        )

    def diff(self, period: str, *, against: diff.Against = "today", allow_gaps: bool = False) -> Result:
        return _result(diff.diff(self._log, _period(period), _choice(against, diff.Against), allow_gaps))

    def verify(
        self,
        *,
        seals: Iterable[str | Result] = (),
        public_key: str | None = None,
        since: str | Result | None = None,
    ) -> Result:
        """All is well if the result's `problems` is empty. With `since`, a seal, only what follows it is checked."""
        start = None if since is None else _seals(since)[0]
        return _result(verify.verify(self._log, _seals(seals), public_key, since=start))

    def refusals(self) -> list[Result]:
        return [*map(_result, refusals.listed(self._log, with_records=True))]

    def retry_refusal(self, number: int) -> list[str]:
        """Raises LedgerError if it is refused again. Gives what became of any runs."""
        outcomes: list[Outcome] = []
        try_again(self._log, number, outcomes.append)
        return [*map(str, outcomes)]

    def backup(self, file: str | os.PathLike[str]) -> int:
        """Gives the last position that the copy holds."""
        return back_up(self._log, Path(file), lambda done, total: None)

    def reconcile(
        self, period: str, file: str | os.PathLike[str] | None = None, *, participant: str | None = None
    ) -> Result:
        """Differences are in the result, not raised: see its `agrees`."""
        from ledger.audit.reconcile import reconcile
        from ledger.files.figures import read_figures
        from ledger.files.options import Options

        notices: list[str] = []
        figures = None if file is None else read_figures(Path(file), Options(), notices.append)
        found = reconcile(self._log, _period(period), figures, participant)
        found.notes += notices
        return _result(found)

    def allocation(self, period: str, *, participant: str | None = None, issue: int | None = None) -> Result:
        """Who sold to whom, with VAT and withholding tax. With a participant, only its own pairs."""
        books = Books(self._log, position_of(self._log))
        return _result(allocations.view(allocations.choose(books, _period(period), participant, issue)))

    def explain_pairs(
        self, period: str, participant: str, *, counterparty: str | None = None, issue: int | None = None
    ) -> Result:
        return _result(explain_pairs(self._log, _period(period), participant, counterparty, issue))

    def bills(
        self,
        period: str,
        output: str | os.PathLike[str],
        *,
        participant: str | None = None,
        preliminary: bool = False,
    ) -> list[Result]:
        """Write a workbook for each member into a folder."""
        return [
            *map(_result, write_bills(self._log, _period(period), Path(output), participant, preliminary))
        ]

    def export(
        self,
        period: str | None,
        output: str | os.PathLike[str],
        *,
        format: export.Form | None = None,
        participant: str | None = None,
        preliminary: bool = False,
    ) -> None:
        """The format is the extension's unless given. Only the journal can do without a period."""
        form = export.form_of(Path(output), format, period, participant, preliminary)
        export.export(
            self._log,
            Path(output),
            form,
            None if period is None else _period(period),
            participant,
            None,
            preliminary,
        )

    @staticmethod
    def verify_bundle(
        bundle: str | os.PathLike[str], *, seals: Iterable[str | Result] = (), public_key: str | None = None
    ) -> Result:
        """As `verify`, for an audit bundle. It needs no store."""
        return _result(verify_bundle(Path(bundle), _seals(seals), public_key))


def _period(text: str) -> str:
    try:
        return read_period(text)
    except ValueError as error:
        raise LedgerError(str(error)) from None


def _date(day: Day | None) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(day or manila_today()))
    except ValueError:
        raise LedgerError(
            f"{day!r:.60} is not a date; give a `datetime.date`, or text such as 2026-07-13"
        ) from None


def _choice(given: T, choices: object) -> T:
    if given not in get_args(choices):
        raise LedgerError(f"{given!r:.60} is not known; give one of {', '.join(get_args(choices))}")
    return given


def _seals(seals: Iterable[str | Result]) -> list[str]:
    """Each as POSITION:HASH, or as a statement holds it."""
    some = [seals] if isinstance(seals, str | dict) else seals
    return [seal if isinstance(seal, str) else f"{seal['position']}:{seal['hash']}" for seal in some]


def _result(value: object) -> Result:
    result: Result = plain(value)
    return result
