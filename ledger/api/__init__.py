"""The Python API.

Each method calls one use case of `ledger.service`, and returns the result as dicts and lists in
the shape of the command's JSON. Amounts are decimal strings, never floats.
"""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import to_builtins
from ledger.messages.facts import RunKind
from ledger.service import (
    acceptances,
    administration,
    audit,
    exports,
    facts,
    integrity,
    invoicing,
    refusals,
    reports,
    review,
    runs,
    statements,
)
from ledger.service.arguments import (
    AmountArgument,
    AsOfArgument,
    Comparison,
    DateArgument,
    SealArgument,
    parse_date_or_today,
)
from ledger.service.results import (
    Channel,
    DateOrder,
    Direction,
    ExportFormat,
    ImportOptions,
    Mark,
    RunOutcome,
    Times,
    TotalsRows,
    Unit,
)
from ledger.service.store import Store

Json = dict[str, Any]
PathArgument = str | os.PathLike[str]


class Ledger:
    """A store, open until `close` or the end of a `with` block. Use it from one thread at a time.

    The methods that read tables import their use case when they are called, because loading
    Polars is slow.
    """

    def __init__(self, db: PathArgument, *, create: bool = False, read_only: bool = False) -> None:
        self._store = Store(os.fspath(db))
        self._store.open(create=create, read_only=read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.close()

    # Metering and reference data

    def import_files(
        self,
        *paths: PathArgument,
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
        received: DateArgument | None = None,
        minutes: int | None = None,
        columns: Mapping[str, str] | None = None,
        unit: Unit | None = None,
        times: Times | None = None,
        loads: str | Sequence[str] = (),
        channel: Channel | None = None,
        delivered: Direction | None = None,
        strict: bool = False,
    ) -> Json:
        """Import files, with the options of `import`. Refusals and held runs are in the result.

        `columns` maps a header to the name under which it is read, or to "" to ignore it.
        """
        from ledger.service import imports

        options = ImportOptions(
            revision=revision,
            dates=dates,
            decimal=decimal,
            totals=totals,
            encoding=encoding,
            sheet=sheet,
            kind=kind,
            participant=participant,
            received=None if received is None else parse_date_or_today(received),
            minutes=minutes,
            columns=_format_columns(columns),
            unit=unit,
            times=times,
            loads=_as_list(loads),
            channel=channel,
            delivered=delivered,
            strict=strict,
        )
        files = [Path(path) for path in paths]
        result = imports.import_files(
            self._store, files, options, replace=_as_list(replace), dry_run=dry_run
        )
        return _to_json(result.summary())

    def retract(self, source: str, id: str, *, reason: str | None = None) -> list[Json]:
        """Withdraw a fact or a held request. Return the outcomes of the runs that this affects."""
        return _outcomes_to_json(facts.retract(self._store, source, id, reason).runs)

    def refusals(self) -> list[Json]:
        """Return the refused records, each with its reason and its text."""
        return _to_json_list(refusals.list_refusals(self._store, with_records=True))

    def retry_refusal(self, number: int) -> list[Json]:
        """Try a refused record again. Return the outcomes of the runs that this affects.

        Raise LedgerError if the record is refused again.
        """
        outcomes: list[RunOutcome] = []
        refusals.retry_refusal(self._store, number, outcomes.append)
        return _outcomes_to_json(outcomes)

    def intervals(self, period: str, *, as_of: AsOfArgument = None) -> list[Json]:
        """Return the energy and the load-weighted price of each interval and region."""
        return _to_json_list(reports.list_intervals(self._store, period, as_of))

    def gaps(
        self, period: str, *, through: DateArgument | None = None, as_of: AsOfArgument = None
    ) -> list[Json]:
        """Return the ranges for which each meter or resource lacks data, up to a trading date."""
        return _to_json_list(reports.list_gaps(self._store, period, through=through, as_of=as_of))

    # Settlement

    def status(self, *, on: DateArgument | None = None) -> Json:
        """Return the periods, held runs and notices. Deadlines are judged on the date `on`."""
        return _to_json(reports.get_status(self._store, on))

    def open_pool(
        self,
        period: str,
        *,
        balance: AmountArgument = 0,
        past_surplus: Mapping[str, AmountArgument] | None = None,
        revision: int = 0,
    ) -> list[Json]:
        """Open the retention pool. Return the outcomes of the runs that this affects."""
        result = facts.open_pool(
            self._store, period, balance=balance, past_surplus=past_surplus, revision=revision
        )
        return _outcomes_to_json(result.runs)

    def check(
        self,
        period: str,
        *,
        date: DateArgument | None = None,
        allow_gaps: bool = False,
        run: RunKind | None = None,
        keep_date: bool = False,
    ) -> Json:
        """Return a period's totals, gaps and findings, and its digest. Nothing is posted.

        With `keep_date`, a held run is calculated as of its requested date instead of today.
        """
        report = review.check(
            self._store, period, date=date, allow_gaps=allow_gaps, run=run, keep_date=keep_date
        )
        return _to_json(report)

    def settle(
        self,
        period: str,
        *,
        run: RunKind = "preliminary",
        date: DateArgument | None = None,
        allow_gaps: bool = False,
        reason: str | None = None,
        revision: int = 0,
    ) -> Json:
        """Request a run, dated today by default, and return its result. Raise Held if held."""
        request = runs.build_request(
            period,
            run,
            date=parse_date_or_today(date),
            allow_gaps=allow_gaps,
            reason=reason,
            revision=revision,
        )
        result = runs.settle(self._store, request)
        if result.adjustment:
            # Released programs rely on the fields of the adjustment's event as well.
            return _to_json(result.summary()) | _to_json(result.adjustment)
        return _to_json(result.summary())

    def accept(
        self,
        period: str,
        findings: str | Iterable[str],
        by: str,
        reason: str,
        *,
        until: str | None = None,
        keep_date: bool = False,
    ) -> list[Json]:
        """Accept one or more findings by id. Return the outcomes of the affected runs.

        The acceptance also covers later periods up to `until`. A run that it releases is issued
        today or, with `keep_date`, on its requested date.
        """
        finding_ids = [findings] if isinstance(findings, str) else list(findings)
        messages = acceptances.build_acceptances(
            period, finding_ids, by=by, reason=reason, until=until, keep_date=keep_date
        )
        return _outcomes_to_json(acceptances.accept(self._store, messages).runs)

    def approve(
        self,
        period: str,
        by: str,
        *,
        reason: str | None = None,
        digest: str | None = None,
        keep_date: bool = False,
    ) -> list[Json]:
        """Approve a result, by default the held one. Return the outcomes of the affected runs.

        A held run is issued today or, with `keep_date`, on its requested date.
        """
        result = review.approve(
            self._store, period, by, reason=reason, digest=digest, keep_date=keep_date
        )
        return _outcomes_to_json(result.runs)

    def statement(self, period: str, *, preliminary: bool = False) -> Json:
        """Return a period's final statement as issued, or its latest preliminary statement."""
        return _to_json(statements.get_statement(self._store, period, preliminary=preliminary))

    def pool(self, *, as_of: AsOfArgument = None) -> list[Json]:
        """Return the movement of the retention pool in each final period."""
        return _to_json_list(reports.list_pool_periods(self._store, as_of))

    def account(self, participant: str, *, as_of: AsOfArgument = None) -> Json:
        """Return a participant's rebates and interest."""
        return _to_json(reports.get_account(self._store, participant, as_of))

    def administered_prices(
        self, period: str, *, resource: str | None = None, as_of: AsOfArgument = None
    ) -> list[Json]:
        """Return each administered price of a period, and how it was determined."""
        prices = reports.iter_administered_prices(
            self._store, period, resource=resource, as_of=as_of
        )
        return _to_json_list(prices)

    # Claims and lump sums

    def claims(self, *, on: DateArgument | None = None, only_open: bool = False) -> list[Json]:
        """Return each claim's state and next deadline. Deadlines are judged on the date `on`."""
        return _to_json_list(reports.list_claims(self._store, on, only_open=only_open))

    def claim(self, id: str, *, on: DateArgument | None = None) -> Json:
        """Return one claim with its intervals, shares and installments."""
        return _to_json(reports.get_claim(self._store, id, on))

    def installments(self, claim: str | None = None, *, as_of: AsOfArgument = None) -> list[Json]:
        """Return the installment schedule of one claim, or of every claim."""
        return _to_json_list(reports.list_installments(self._store, claim, as_of))

    def balances(self, *, as_of: AsOfArgument = None) -> list[Json]:
        """Return what each participant owes on claims, and what it has yet to receive."""
        return _to_json_list(reports.list_balances(self._store, as_of))

    def holidays(self, year: int | None = None) -> list[Json]:
        """Return the holidays of a year, or of every year that claim deadlines use."""
        return _to_json_list(reports.list_holidays(self._store, year))

    def redistribute(
        self,
        participant: str,
        file: PathArgument | None = None,
        *,
        received: DateArgument,
        output: PathArgument,
        amount: AmountArgument | None = None,
        revision: int = 0,
        decimal: Mark | None = None,
        totals: TotalsRows | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Json:
        """Divide a utility's lump sum among its end-users, and write their credits to `output`.

        Without `file` and `amount`, write the credits that the ledger already holds.
        """
        from ledger.service import lump_sums

        options = ImportOptions(
            revision=revision,
            decimal=decimal,
            totals=totals,
            encoding=encoding,
            sheet=sheet,
            columns=_format_columns(columns),
        )
        notices: list[Diagnostic] = []
        redistribution = lump_sums.redistribute(
            self._store,
            participant,
            received=received,
            output=Path(output),
            consumption_file=None if file is None else Path(file),
            amount=amount,
            options=options,
            notify=notices.append,
        )
        result = _to_json(redistribution)
        result["notices"] = [str(notice) for notice in notices]
        result["diagnostics"] = _to_json_list(notices)
        return result

    # Invoicing

    def allocation(
        self, period: str, *, participant: str | None = None, issue: int | None = None
    ) -> Json:
        """Return who sold to whom, with VAT and withholding tax, for one participant or all."""
        result = invoicing.get_allocation(self._store, period, participant=participant, issue=issue)
        return _to_json(result.build_view())

    def explain_pairs(
        self,
        period: str,
        participant: str,
        *,
        counterparty: str | None = None,
        issue: int | None = None,
    ) -> Json:
        """Explain how each of a participant's pairs was calculated, as `allocation --explain`."""
        explanation = invoicing.explain_pairs(
            self._store, period, participant, counterparty=counterparty, issue=issue
        )
        return _to_json(explanation)

    def bills(
        self,
        period: str,
        output: PathArgument,
        *,
        participant: str | None = None,
        preliminary: bool = False,
    ) -> list[Json]:
        """Write a workbook for each member into the folder `output`, and list the files."""
        written = exports.write_bills(
            self._store, period, Path(output), participant=participant, preliminary=preliminary
        )
        return _to_json_list(written)

    def export(
        self,
        period: str | None,
        output: PathArgument,
        *,
        format: ExportFormat | None = None,
        participant: str | None = None,
        preliminary: bool = False,
    ) -> None:
        """Write a statement, the journal or an audit bundle.

        The default format is the file's extension. Only the journal needs no period.
        """
        exports.export_file(
            self._store,
            period,
            Path(output),
            file_format=format,
            participant=participant,
            preliminary=preliminary,
        )

    # Audit

    def explain(
        self,
        period: str,
        participant: str,
        *,
        kind: str | None = None,
        days: Collection[DateArgument] | None = (),
    ) -> Json:
        """Explain how each of a participant's statement lines was calculated.

        A line with many intervals shows only daily totals. Give `days` to see the intervals of
        those trading dates, or None to see every interval.
        """
        return _to_json(audit.explain(self._store, period, participant, kind=kind, days=days))

    def detail(
        self,
        period: str,
        output: PathArgument,
        *,
        participant: str | None = None,
        meters: bool = False,
        preliminary: bool = False,
    ) -> Json:
        """Write every interval term of the trading lines to a .csv, .parquet or .xlsx file.

        With `meters`, write the meter rows that the statement used instead.
        """
        from ledger.service.detail import write_detail

        written = write_detail(
            self._store,
            period,
            Path(output),
            participant=participant,
            meters=meters,
            preliminary=preliminary,
        )
        return _to_json(written)

    def diff(self, period: str, *, against: Comparison = "today", allow_gaps: bool = False) -> Json:
        """Compare two versions of a period, and name the messages that caused the differences."""
        return _to_json(audit.diff(self._store, period, against=against, allow_gaps=allow_gaps))

    def replay(
        self,
        period: str,
        *,
        as_of: AsOfArgument = None,
        settings: Mapping[str, str] | None = None,
        allow_gaps: bool = False,
    ) -> Json:
        """Calculate a period again. The result has a `seal` only if it equals the issued one."""
        result = audit.replay(
            self._store, period, as_of=as_of, settings=settings, allow_gaps=allow_gaps
        )
        return _to_json(result.statement)

    def reconcile(
        self,
        period: str,
        file: PathArgument | None = None,
        *,
        participant: str | None = None,
        dates: DateOrder | None = None,
        decimal: Mark | None = None,
        totals: TotalsRows | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Json:
        """Compare another party's figures with the ledger's. See `agrees` in the result."""
        from ledger.service import reconciliation

        options = ImportOptions(
            dates=dates,
            decimal=decimal,
            totals=totals,
            encoding=encoding,
            sheet=sheet,
            columns=_format_columns(columns),
        )
        path = None if file is None else Path(file)
        reconciled = reconciliation.reconcile(
            self._store, period, path, options, participant=participant
        )
        for notice in reconciled.notices:
            reconciled.comparison.add_note(notice)
        return _to_json(reconciled.comparison)

    def verify(
        self,
        *,
        seals: SealArgument | Iterable[SealArgument] = (),
        public_key: str | None = None,
        since: SealArgument | None = None,
    ) -> Json:
        """Verify the ledger, or what follows the seal `since`. It passed if `problems` is empty."""
        verification = integrity.verify(
            self._store, seals=seals, public_key=public_key, since=since
        )
        return _to_json(verification)

    @staticmethod
    def verify_bundle(
        bundle: PathArgument,
        *,
        seals: SealArgument | Iterable[SealArgument] = (),
        public_key: str | None = None,
    ) -> Json:
        """Make the checks of `verify` on an audit bundle. No store is needed."""
        return _to_json(integrity.verify_bundle(Path(bundle), seals=seals, public_key=public_key))

    # Administration

    def rebuild(self) -> int:
        """Make the read models again from the log, and return the number of events read."""
        return integrity.rebuild(self._store)

    def backup(self, file: PathArgument) -> int:
        """Copy the store to a new file, and return the last position that the copy holds."""
        return administration.back_up(self._store, Path(file))


def _to_json(value: object) -> Json:
    """Convert a typed result to the dicts, lists and strings of its JSON."""
    result: Json = to_builtins(value)
    return result


def _to_json_list(values: Iterable[object]) -> list[Json]:
    return [_to_json(value) for value in values]


def _outcomes_to_json(outcomes: Iterable[RunOutcome]) -> list[Json]:
    """Describe the state of each run, and the reasons if it is held or refused."""
    return [
        {
            "period": outcome.request.period,
            "run": outcome.request.run,
            "state": outcome.state,
            "reasons": outcome.reasons,
            "issue_date": _to_json(outcome.issue_date),
            "diagnostics": _to_json_list(outcome.diagnostics),
        }
        for outcome in outcomes
    ]


def _format_columns(columns: Mapping[str, str] | None) -> list[str]:
    """Write a mapping of headers to column names in the HEADER=NAME form of `--column`."""
    return [f"{header}={name}" for header, name in (columns or {}).items()]


def _as_list(one_or_more: str | Sequence[str]) -> list[str]:
    return [one_or_more] if isinstance(one_or_more, str) else list(one_or_more)
