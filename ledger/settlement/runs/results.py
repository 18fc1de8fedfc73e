"""What a request comes to, whichever its kind, before anything is posted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

from msgspec import Struct

from ledger.domain.billing_period import PeriodAdjusted, Run, SurplusOrigin
from ledger.errors import Held
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.messages.statement import Statement
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import Calculation, calculate
from ledger.settlement.runs.corrections import adjust, restate
from ledger.settlement.runs.events import adjustment_events
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of
from ledger.version import EDITION, VERSION


@dataclass
class RunResult:
    kind: RunKind
    run: Run
    surpluses: dict[str, Surplus] = field(default_factory=dict)  # of each period that it settled
    calculation: Calculation | None = None  # of a preliminary or final run
    adjustments: list[PeriodAdjusted] = field(
        default_factory=list
    )  # an adjustment's one, or a restatement's
    events: list[Struct] = field(
        default_factory=list
    )  # what those post, with any documents issued again

    @property
    def statement(self) -> Statement | None:
        return self.calculation.statement if self.calculation else None


def run_for_request(request: SettlementRequested, books: Books, facts: Facts, issued: date) -> Run:
    """An adjustment inherits the leave for gaps of its period's final run."""
    inherits = request.run == "adjustment" and request.period in books.periods
    allow_gaps = request.allow_gaps or (inherits and books.final_run(request.period).allow_gaps)
    return Run(
        request.period,
        request.date,
        issued,
        allow_gaps,
        facts.known,
        VERSION,
        EDITION,
        request.revision,
    )


def calculate_run(
    market: Market,
    books: Books,
    run: Run,
    kind: RunKind,
    reason: str | None = None,
    traded: Callable[[str, Surplus], None] = lambda period, surplus: None,
) -> RunResult:
    """It writes nothing, and raises Held if an input is missing. `traded` hears of each period's surplus."""
    result = RunResult(kind, run)

    def kept_surplus(
        market: Market, period: str, allow_gaps: bool, source: SurplusOrigin
    ) -> Surplus:
        result.surpluses[period] = surplus_of(market, period, allow_gaps, source)
        traded(period, result.surpluses[period])
        return result.surpluses[period]

    if kind == "preliminary" or kind == "final":
        result.calculation = calculate(market, books, run, kind, kept_surplus)
    elif run.period not in books.periods:
        raise Held([f"the final run of {run.period} is held; release that first"])
    elif kind == "adjustment":
        result.adjustments = [adjust(market, books, run, kept_surplus)]
    else:
        result.adjustments = restate(market, books, run, reason or "", kept_surplus)
    result.events = adjustment_events(market.facts, books, result.adjustments)
    return result
