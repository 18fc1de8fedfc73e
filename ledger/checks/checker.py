"""Calculate a run and check it in one pass, so that its interval data is read only once."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

from msgspec import structs

from ledger.checks.catalog import CHECKS, DATE_CHECKS, run_checks
from ledger.checks.context import CheckContext
from ledger.checks.figures.day import DayFigures, measure_day
from ledger.checks.figures.history import EnergyHistory
from ledger.checks.figures.period import PeriodFigures, make_profile
from ledger.checks.figures.previous import find_profile
from ledger.domain.billing_period import Run
from ledger.domain.review import Finding, PeriodProfile
from ledger.errors import Held
from ledger.messages.facts import RunKind
from ledger.messages.statement import Statement
from ledger.rules.calendar import period_of, shift
from ledger.rules.settings import Settings
from ledger.settlement.books.books import Books
from ledger.settlement.runs.results import RunResult, calculate_run
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_from_intervals, surplus_of
from ledger.settlement.trading.trading_day import TradingDay


@dataclass(frozen=True)
class CheckedPeriod:
    """What the checks found in one period of a run.

    `figures` are kept only for the period that was requested, since they take much memory.
    """

    findings: list[Finding]
    profile: PeriodProfile
    previous: PeriodProfile | None = None
    figures: PeriodFigures | None = None


class Checker:
    """Checks one run. It takes figures from each trading date that the market settles.

    If `today` is None, the run's date is not checked. `request` is its request's receipt.
    """

    def __init__(
        self,
        market: Market,
        books: Books,
        run: Run,
        kind: RunKind,
        today: date | None,
        request: int | None,
    ) -> None:
        """Start to watch a market, so that each day is measured while the run calculates it.

        `request` is the receipt number of the message that requested the run, if there is one.
        """
        self._market = market
        self._books = books
        self._run = run
        self._kind = kind
        self._today = today
        self._request_receipts = [request] if request else []
        self._history = EnergyHistory(market)
        self._days_by_period: dict[str, dict[date, DayFigures]] = defaultdict(dict)
        self._surplus: Surplus | None = None
        self._restated: list[CheckedPeriod] = []
        market.observers.append(self._measure_day)

    def calculate(self, reason: str | None) -> tuple[RunResult, list[CheckedPeriod]]:
        """Return the run's result, and the checks of each period that it settled.

        `reason` is that of a restatement. Raises Held if an input is missing.
        """
        result = calculate_run(
            self._market, self._books, self._run, self._kind, reason, self._on_period_traded
        )
        if self._restated:
            return result, self._restated
        return result, [self._check_period(self._run, self._surplus, result.statement)]

    def check_what_there_is(self) -> list[CheckedPeriod]:
        """Check a run whose calculation was held, as far as its data allows."""
        run = self._run
        if self._restated and self._restated[0].profile.period == run.period:
            return self._restated
        if self._has_not_traded():
            with suppress(Held):
                self._surplus = surplus_of(self._market, run.period, run.allow_gaps)
        if self._has_not_traded():
            # It is undecided where the surplus comes from, but the intervals can still be checked.
            with suppress(Held):
                surplus_from_intervals(self._market, run.period, run.allow_gaps)
        return [self._check_period(run, self._surplus), *self._restated]

    def check_the_date(self) -> CheckedPeriod:
        """Check a request that only corrects the date of a final run."""
        period = self._run.period
        profile = find_profile(self._market, self._books, period) or PeriodProfile(period=period)
        profile = structs.replace(profile, daily_energy=[])
        context = replace(
            self._make_context(self._run, profile), statement=self._books.statement(period)
        )
        return CheckedPeriod(run_checks(DATE_CHECKS, context), profile)

    def _has_not_traded(self) -> bool:
        """Return whether the calculation stopped before it read the requested period's data."""
        return not self._surplus and self._run.period not in self._days_by_period

    def _measure_day(self, day: TradingDay) -> None:
        """Keep the figures of a trading date, if it belongs to a period that this run checks."""
        period = period_of(day.day)
        is_restated = self._kind == "restatement" and period > self._run.period
        if period == self._run.period or is_restated:
            tolerance = self._limits_of(period).price_parts_tolerance.units
            self._days_by_period[period][day.day] = measure_day(day, tolerance)

    def _limits_of(self, period: str) -> Settings:
        """Return a period's settings, or the defaults while its settings conflict."""
        try:
            return self._market.facts.settings(period)
        except Held:
            return Settings()

    def _on_period_traded(self, period: str, surplus: Surplus) -> None:
        """Keep a period's surplus. A restatement checks the period at once, to free its memory."""
        if self._kind == "restatement":
            run = structs.replace(self._run, period=period)
            self._restated.append(self._check_period(run, surplus))
        else:
            self._surplus = surplus

    def _check_period(
        self, run: Run, surplus: Surplus | None, statement: Statement | None = None
    ) -> CheckedPeriod:
        """Run every check on one period, and sum the period up for the run to record."""
        figures = self._take_figures(run.period, surplus)
        if figures:
            self._history.load_records(run.period)
        profile = make_profile(run.period, figures, surplus)
        previous = self._find_previous_profile(run.period)
        context = replace(
            self._make_context(run, profile),
            previous=previous,
            figures=figures,
            surplus=surplus,
            statement=statement,
        )
        findings = run_checks(CHECKS, context)
        # A preliminary run's data is still changing, so its totals would soon be out of date.
        if figures and surplus and self._kind != "preliminary":
            self._history.add_period(run.period, figures.resources, figures.meters)
        profile = structs.replace(profile, daily_energy=self._history.take_unrecorded())
        is_requested_period = run.period == self._run.period
        return CheckedPeriod(findings, profile, previous, figures if is_requested_period else None)

    def _take_figures(self, period: str, surplus: Surplus | None) -> PeriodFigures | None:
        """Tabulate and release a period's measured days. An upstream surplus has no figures."""
        days = self._days_by_period.pop(period, None)
        if not days or (surplus and surplus.source == "upstream"):
            return None
        return PeriodFigures(self._market.registry, days.values(), self._limits_of(period).step)

    def _find_previous_profile(self, period: str) -> PeriodProfile | None:
        """Return the profile of the period before: as this run restated it, or else as it was."""
        previous_period = shift(period, -1)
        if self._restated and self._restated[-1].profile.period == previous_period:
            return self._restated[-1].profile
        return find_profile(self._market, self._books, previous_period)

    def _make_context(self, run: Run, profile: PeriodProfile) -> CheckContext:
        """Gather what the checks need for one of the periods that the run calculates."""
        return CheckContext(
            facts=self._market.facts,
            books=self._books,
            kind=self._kind,
            run=run,
            today=self._today if run.period == self._run.period else None,
            limits=self._limits_of(run.period),
            request_receipts=self._request_receipts,
            history=self._history,
            profile=profile,
        )
