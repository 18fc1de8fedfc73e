"""The result of a run of any kind. Posting, review, previews and replay all start from it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run, SurplusOrigin
from ledger.domain.documents import Allocation, TaxTerms
from ledger.errors import Held
from ledger.messages.facts import RunKind
from ledger.messages.statement import Statement
from ledger.settlement.allocation.issuing import find_corrected_terms, reissue
from ledger.settlement.books.books import Books
from ledger.settlement.runs.calculation import Calculation, SurplusOf, calculate
from ledger.settlement.runs.corrections import adjust, restate
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of


@dataclass(frozen=True)
class PeriodCorrection:
    """Everything that an adjustment or a restatement posts for one period.

    Attributes:
        number: 1 for the period's first correction.
        documents: The period's documents for invoicing, if the correction issues them again.
        corrected_terms: The corrected tax terms on which the next statement issues credit notes.
    """

    adjustment: PeriodAdjusted
    number: int
    documents: Allocation | None
    corrected_terms: list[TaxTerms]


@dataclass
class RunResult:
    """What a run would post.

    Attributes:
        surpluses: The surplus of each period that the run settled.
        calculation: The statement and its workings, for a preliminary or a final run.
        corrections: One for an adjustment, and one for each period of a restatement.
    """

    kind: RunKind
    run: Run
    surpluses: dict[str, Surplus] = field(default_factory=dict)
    calculation: Calculation | None = None
    corrections: list[PeriodCorrection] = field(default_factory=list)

    @property
    def only_corrects_date(self) -> bool:
        """Whether the run is a second final run of its period, which changes only the date."""
        return self.calculation is None and not self.corrections

    @property
    def statement(self) -> Statement | None:
        return self.calculation.statement if self.calculation else None

    @property
    def adjustments(self) -> list[PeriodAdjusted]:
        return [correction.adjustment for correction in self.corrections]


def calculate_run(
    market: Market,
    books: Books,
    run: Run,
    kind: RunKind,
    reason: str | None = None,
    traded: Callable[[str, Surplus], None] | None = None,
    *,
    surplus_of: SurplusOf = surplus_of,
) -> RunResult:
    """Calculate a run of any kind, without writing anything. Raises Held if an input is missing.

    `reason` is that of a restatement. `traded` is called with each period and its surplus, as soon
    as that period's trading has been calculated.
    """
    result = RunResult(kind, run)

    def keep_surplus(
        market: Market, period: str, allow_gaps: bool, source: SurplusOrigin
    ) -> Surplus:
        """Calculate a period's surplus, add it to the result and report it to `traded`."""
        surplus = surplus_of(market, period, allow_gaps, source)
        result.surpluses[period] = surplus
        if traded:
            traded(period, surplus)
        return surplus

    if kind == "preliminary" or kind == "final":
        result.calculation = calculate(market, books, run, kind, keep_surplus)
        return result

    _check_period_is_final(books, run.period)
    if kind == "adjustment":
        adjustments = [adjust(market, books, run, keep_surplus)]
    else:
        adjustments = restate(market, books, run, reason or "", keep_surplus)
    for adjustment in adjustments:
        period = adjustment.run.period
        number = len(books.period(period).adjustments) + 1
        documents = reissue(period, market.facts, books, adjustment.run)
        corrected_terms = find_corrected_terms(period, market.facts, books)
        result.corrections.append(PeriodCorrection(adjustment, number, documents, corrected_terms))
    return result


def _check_period_is_final(books: Books, period: str) -> None:
    """Raise Held if a correction was requested while its period's final run is still held."""
    if period not in books.periods:
        reason = Diagnostic(
            "final_run_held",
            f"the final run of {period} is held",
            "This run goes ahead after the final run.",
            "run `wesm-ledger status` to see what the final run is waiting for",
            {"period": period},
        )
        raise Held([reason])
