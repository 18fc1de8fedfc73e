"""Works out a run with the checks looking on, so that its interval data is read only once."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from msgspec.structs import replace

from ledger.checks.case import Case
from ledger.checks.every_check import DATE_CHECKS, findings_in
from ledger.checks.figures import Figures, profile_of
from ledger.checks.observing import ObservedDay, observe
from ledger.checks.previous import profile_known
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
    """One period of a run."""

    findings: list[Finding]
    profile: PeriodProfile
    previous: PeriodProfile | None = None
    figures: Figures | None = None


class Checker:
    """One run's checks. With no `today`, the run's date is not checked."""

    def __init__(
        self,
        market: Market,
        books: Books,
        run: Run,
        kind: RunKind,
        today: date | None,
        request: int | None,
    ) -> None:
        self._market, self._books, self._run, self._kind = market, books, run, kind
        self._today, self._request = today, [request] if request else []
        self._days: dict[str, dict[date, ObservedDay]] = defaultdict(dict)
        self._surplus: Surplus | None = None
        self._restated: list[CheckedPeriod] = []
        market.observers.append(self._observe)

    def _observe(self, day: TradingDay) -> None:
        period = period_of(day.day)
        if period == self._run.period or (
            self._kind == "restatement" and period > self._run.period
        ):
            self._days[period][day.day] = observe(
                day, self._limits(period).price_parts_tolerance.units
            )

    def _limits(self, period: str) -> Settings:
        with suppress(Held):
            return self._market.facts.settings(period)
        return Settings()

    def calculate(self, reason: str | None) -> tuple[RunResult, list[CheckedPeriod]]:
        """The result, and the checks of each period that it settled. Raises Held if an input is missing."""
        result = calculate_run(
            self._market, self._books, self._run, self._kind, reason, self._traded
        )
        return result, self._restated or [
            self._check(self._run, self._surplus, result.statement, None)
        ]

    def _traded(self, period: str, surplus: Surplus) -> None:
        """A restatement's periods are checked as they come, each against the one before, and their days let go."""
        if self._kind != "restatement":
            self._surplus = surplus
            return
        last = self._restated[-1].profile if self._restated else None
        previous = last if last and last.period == shift(period, -1) else None
        self._restated.append(
            self._check(replace(self._run, period=period), surplus, None, previous)
        )

    def check_what_there_is(self) -> list[CheckedPeriod]:
        """For a run that is held. Its trading is worked out as far as it goes, if the run did not get to that."""
        market, run = self._market, self._run
        if self._restated and self._restated[0].profile.period == run.period:
            return self._restated
        with suppress(Held):
            if not self._surplus and run.period not in self._days:
                self._surplus = surplus_of(market, run.period, run.allow_gaps)
        with suppress(Held):  # its source may be undecided
            if not self._surplus and run.period not in self._days:
                surplus_from_intervals(market, run.period, run.allow_gaps)
        return [self._check(run, self._surplus, None, None), *self._restated]

    def check_the_date(self) -> CheckedPeriod:
        """For a request that only corrects a final run's date."""
        period = self._run.period
        profile = profile_known(self._market, self._books, period) or PeriodProfile(period=period)
        case = self._case(self._run, None, None, self._books.statement(period), profile, None)
        return CheckedPeriod(findings_in(case, DATE_CHECKS), profile)

    def _check(
        self,
        run: Run,
        surplus: Surplus | None,
        statement: Statement | None,
        previous: PeriodProfile | None,
    ) -> CheckedPeriod:
        days, figures = self._days.pop(run.period, None), None
        if days and not (surplus and surplus.source == "upstream"):
            figures = Figures(self._market.registry, days.values(), self._limits(run.period).step)
        profile = profile_of(run.period, figures, surplus)
        previous = previous or profile_known(self._market, self._books, shift(run.period, -1))
        findings = findings_in(self._case(run, figures, surplus, statement, profile, previous))
        return CheckedPeriod(
            findings, profile, previous, figures if run.period == self._run.period else None
        )

    def _case(
        self,
        run: Run,
        figures: Figures | None,
        surplus: Surplus | None,
        statement: Statement | None,
        profile: PeriodProfile,
        previous: PeriodProfile | None,
    ) -> Case:
        return Case(
            facts=self._market.facts,
            books=self._books,
            kind=self._kind,
            run=run,
            today=self._today if run.period == self._run.period else None,
            limits=self._limits(run.period),
            figures=figures,
            surplus=surplus,
            statement=statement,
            profile=profile,
            previous=previous,
            request=self._request,
        )
