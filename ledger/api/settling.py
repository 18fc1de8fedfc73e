"""What tells the ledger something."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ledger.api.base import (
    Amount,
    Day,
    Result,
    Store,
    as_result,
    date_from,
    money_from,
    one_of,
    period_from,
)
from ledger.checks import report
from ledger.domain.billing_period import PeriodAdjusted
from ledger.errors import LedgerError
from ledger.files.options import (
    Channel,
    DateOrder,
    Direction,
    ImportOptions,
    Mark,
    Times,
    TotalsRows,
    Unit,
)
from ledger.messages.facts import PoolOpened, RunKind
from ledger.reports.runs import summary
from ledger.runner import RunOutcome
from ledger.service import commands
from ledger.service.retrying import try_again


class Settling(Store):
    def open_pool(
        self,
        period: str,
        *,
        balance: Amount = 0,
        past_surplus: Mapping[str, Amount] | None = None,
        revision: int = 0,
    ) -> list[Result]:
        """Gives what became of held runs, as `retract` and `approve` do."""
        past = {
            period_from(earlier): money_from(amount)
            for earlier, amount in (past_surplus or {}).items()
        }
        try:
            opened = PoolOpened(
                period=period_from(period),
                balance=money_from(balance),
                past_surplus=past or None,
                revision=revision,
            )
        except ValueError as error:
            raise LedgerError(str(error)) from None
        return _runs(commands.open_pool(self._log, opened))

    def import_files(
        self,
        *paths: str | os.PathLike[str],
        revision: int = 0,
        replace: str | Sequence[str] = (),
        dry_run: bool = False,
        dates: DateOrder | None = None,
        decimal: Mark | None = None,
        totals: TotalsRows | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        kind: str | None = None,
        participant: str | None = None,
        received: Day | None = None,
        minutes: int | None = None,
        columns: Mapping[str, str] | None = None,
        unit: Unit | None = None,
        times: Times | None = None,
        loads: str | Sequence[str] = (),
        channel: Channel | None = None,
        delivered: Direction | None = None,
    ) -> Result:
        """Take files in, with the flags of `import`. Refusals and held runs are in the result, not raised.

        `columns` maps a header to the name under which it is read, or to "" to leave it unread.
        """
        from ledger.files.importing.importer import import_files

        options = ImportOptions(
            revision=revision,
            dates=dates,
            decimal=decimal,
            totals=totals,
            encoding=encoding,
            sheet=sheet,
            kind=kind,
            participant=participant,
            received=None if received is None else date_from(received),
            minutes=minutes,
            columns=[f"{header}={name}" for header, name in (columns or {}).items()],
            unit=unit,
            times=times,
            loads=[loads] if isinstance(loads, str) else loads,
            channel=channel,
            delivered=delivered,
        )
        notices: list[str] = []
        ids = [replace] if isinstance(replace, str) else replace
        taken = import_files(
            self._log,
            [*map(Path, paths)],
            options,
            lambda notice: notices.append(str(notice)),
            replace=ids,
            dry_run=dry_run,
        )
        return as_result({**taken.summary(), "notices": notices})

    def retract(self, source: str, id: str, *, reason: str | None = None) -> list[Result]:
        return _runs(commands.retract(self._log, source, id, reason)[1])

    def check(
        self,
        period: str,
        *,
        date: Day | None = None,
        allow_gaps: bool = False,
        run: RunKind | None = None,
    ) -> Result:
        """A period's summary, gaps and findings, and the digest of its result. It posts nothing."""
        issued, kind = None if date is None else date_from(date), run and one_of(run, RunKind)
        return as_result(report.check(self._log, period_from(period), issued, allow_gaps, kind))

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
        kind = one_of(run, RunKind)
        posted = commands.settle(
            self._log,
            period_from(period),
            kind,
            date_from(date),
            allow_gaps,
            reason=reason,
            revision=revision,
        )
        # An adjustment also has the fields of its record in the log, on which released programs rely.
        return as_result(summary(posted)) | (
            as_result(posted) if isinstance(posted, PeriodAdjusted) else {}
        )

    def approve(
        self, period: str, by: str, *, reason: str | None = None, digest: str | None = None
    ) -> list[Result]:
        """Approve a result, by default the one that is held for review."""
        return _runs(commands.approve(self._log, period_from(period), by, reason, digest)[1])

    def redistribute(
        self,
        participant: str,
        file: str | os.PathLike[str] | None = None,
        *,
        received: Day,
        output: str | os.PathLike[str],
        amount: Amount | None = None,
        revision: int = 0,
    ) -> Result:
        """Write end-users' credits. Without `file` and `amount`, replay those that the ledger holds."""
        from ledger.files.importing.credits import credits_file
        from ledger.files.importing.lump_sums import LumpSumFile, write_credits

        if (file is None) != (amount is None):
            raise LedgerError("give `file` and `amount` together")
        given = (
            LumpSumFile(Path(file), money_from(amount or 0), ImportOptions(revision=revision))
            if file
            else None
        )
        out, day, notices = Path(output), date_from(received), list[str]()
        if out.suffix.lower() not in (".csv", ".parquet") or (
            given and out.resolve() == given.path.resolve()
        ):
            raise LedgerError(f"the credits cannot go to {out}; name a new .csv or .parquet file")
        if given and given.amount.units < 0:
            raise LedgerError("a lump sum cannot be negative; check the amount")
        with credits_file(out) as keep:
            event = write_credits(
                self._log, participant, day, given, keep, lambda notice: notices.append(str(notice))
            )
        return as_result(event) | {"notices": notices}

    def retry_refusal(self, number: int) -> list[Result]:
        """Raises LedgerError if it is refused again. Gives what became of any runs."""
        outcomes: list[RunOutcome] = []
        try_again(self._log, number, outcomes.append)
        return _runs(outcomes)


def _runs(outcomes: Iterable[RunOutcome]) -> list[Result]:
    return [
        {
            "period": each.request.period,
            "run": each.request.run,
            "state": each.state,
            "reasons": each.reasons,
        }
        for each in outcomes
    ]
