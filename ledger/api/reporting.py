"""What shows the ledger, or writes it out for others."""

import os
from pathlib import Path

from ledger.api.base import (
    AsOf,
    Day,
    Result,
    Store,
    as_result,
    date_from,
    period_from,
)
from ledger.clock import manila_today
from ledger.exports import export
from ledger.exports.bill_files import write_bills
from ledger.reports import accounts, allocations, claims, intervals, status
from ledger.reports.as_of import position_of
from ledger.reports.holidays import holidays_in_use
from ledger.settlement.books.books import Books
from ledger.settlement.facts import refusals


class Reporting(Store):
    def status(self, *, on: Day | None = None) -> Result:
        return as_result(status.status(self._log, date_from(on), position_of(self._log)))

    def statement(self, period: str, *, preliminary: bool = False) -> Result:
        books, period = Books(self._log, position_of(self._log)), period_from(period)
        return as_result(
            books.preview(period).statement if preliminary else books.statement(period)
        )

    def pool(self, *, as_of: AsOf = None) -> list[Result]:
        return [*map(as_result, accounts.pool_history(self._log, position_of(self._log, as_of)))]

    def account(self, participant: str, *, as_of: AsOf = None) -> Result:
        return as_result(accounts.account(self._log, participant, position_of(self._log, as_of)))

    def installments(self, claim: str | None = None, *, as_of: AsOf = None) -> list[Result]:
        return [
            *map(as_result, accounts.installments(self._log, position_of(self._log, as_of), claim))
        ]

    def claims(self, *, on: Day | None = None, only_open: bool = False) -> list[Result]:
        return [
            *map(
                as_result,
                claims.work_list(
                    self._log, date_from(on), position_of(self._log), only_open=only_open
                ),
            )
        ]

    def claim(self, id: str, *, on: Day | None = None) -> Result:
        return as_result(claims.claim_detail(self._log, id, date_from(on), position_of(self._log)))

    def balances(self, *, as_of: AsOf = None) -> list[Result]:
        return [*map(as_result, claims.balances(self._log, position_of(self._log, as_of)))]

    def holidays(self, year: int | None = None) -> list[Result]:
        return [*map(as_result, holidays_in_use(self._log, year, manila_today()))]

    def intervals(self, period: str, *, as_of: AsOf = None) -> list[Result]:
        return [
            *map(
                as_result,
                intervals.intervals(self._log, period_from(period), position_of(self._log, as_of)),
            )
        ]

    def administered_prices(
        self, period: str, *, resource: str | None = None, as_of: AsOf = None
    ) -> list[Result]:
        position = None if as_of is None else position_of(self._log, as_of)
        return [
            *map(
                as_result,
                intervals.administered_prices(self._log, period_from(period), position, resource),
            )
        ]

    def refusals(self) -> list[Result]:
        return [*map(as_result, refusals.list_refusals(self._log, with_records=True))]

    def allocation(
        self, period: str, *, participant: str | None = None, issue: int | None = None
    ) -> Result:
        """Who sold to whom, with VAT and withholding tax. With a participant, only its own pairs."""
        books = Books(self._log, position_of(self._log))
        return as_result(
            allocations.view(allocations.choose(books, period_from(period), participant, issue))
        )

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
            *map(
                as_result,
                write_bills(self._log, period_from(period), Path(output), participant, preliminary),
            )
        ]

    def export(
        self,
        period: str | None,
        output: str | os.PathLike[str],
        *,
        format: export.ExportFormat | None = None,
        participant: str | None = None,
        preliminary: bool = False,
    ) -> None:
        """The format is the extension's unless given. Only the journal can do without a period."""
        form = export.choose_format(Path(output), format, period, participant, preliminary)
        export.export(
            self._log,
            Path(output),
            form,
            None if period is None else period_from(period),
            participant,
            None,
            preliminary,
        )
