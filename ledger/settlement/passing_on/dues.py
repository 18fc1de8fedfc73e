"""Bills what is not a period's own: prior surplus, lump sums and late interest (NSS 4.3, 4.4, 7)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from ledger.domain.billing_period import Run
from ledger.domain.obligations import ChargeBilled, Deferral
from ledger.errors import Held
from ledger.messages.facts import LumpSumReceived, PriorSurplusDeclared
from ledger.rules.calendar import period_of
from ledger.rules.lateness import operator_due_date
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on import late_returns, lump_sums
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.timeline import Timeline

LATE_RETURN = (
    "late return of "  # like the statement that was late, it changes only when that is corrected
)
_Work = Iterator[
    tuple[str, Callable[[CumulativeCharge], None]]
]  # a matter's name, and what fills it in


@dataclass
class PassOnResult:
    amounts: Amounts = field(default_factory=Amounts)  # for this statement
    charges: list[CumulativeCharge] = field(default_factory=list)
    dues: list[ChargeBilled] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def pass_on(facts: Facts, books: Books, run: Run, deferrals: list[Deferral]) -> PassOnResult:
    """Each matter is billed the difference between what it comes to and what it has been billed."""
    dues, passing, timeline = books.obligations.dues, PassOnResult(), Timeline(books)
    work = {
        **dict(_prior_surplus(facts, timeline, run)),
        **dict(_lump_sums(facts, books, run)),
        **dict(_late_rebates(facts, books, timeline, run, deferrals)),
    }
    withdrawn = [
        name for name, due in dues.items() if due.lines and not name.startswith(LATE_RETURN)
    ]
    for name in sorted({*work, *withdrawn}):
        due, matter = dues.get(name), CumulativeCharge(name, "a retraction")
        try:
            if name in work:
                work[name](matter)
        except Held as held:  # it holds nobody else's statement
            passing.notes.append(f"the {name} waits: {held.reasons[0]}")
            continue
        matter.billed = Amounts.of(due.lines if due else ())
        if matter.amounts != matter.billed or name.startswith(LATE_RETURN):
            first_billed = due.first_billed if due and due.lines else run.requested
            passing.amounts = passing.amounts.plus(matter.amounts.minus(matter.billed))
            passing.charges.append(matter)
            passing.dues.append(ChargeBilled(name, first_billed, matter.amounts.lines()))
    return passing


def _prior_surplus(facts: Facts, timeline: Timeline, run: Run) -> _Work:
    for prior in facts.current(PriorSurplusDeclared).values():
        name = late_returns.name_of(prior)
        yield name, partial(late_returns.return_prior_surplus, facts, prior)
        interest = partial(late_returns.interest_on_prior_surplus, facts, timeline, run, prior)
        yield f"late interest on the {name}", interest


def _lump_sums(facts: Facts, books: Books, run: Run) -> _Work:
    on = max(
        [run.issued, *books.pool.issued.values()]
    )  # a held run may bear a later date than this one
    for recorded in facts.current(LumpSumReceived).values():
        lump = recorded.fact
        name = f"lump sum of {lump.received} to {lump.participant}"
        if not lump.consumption_rows and period_of(lump.received) < run.period:
            yield name, partial(lump_sums.pass_to_members, facts, recorded)
        if lump_sums.reports_of(facts, lump):
            interest = partial(lump_sums.interest_on_passing_late, facts, books, recorded, on)
            yield f"late passing on of the {name}", interest


def _late_rebates(
    facts: Facts, books: Books, timeline: Timeline, run: Run, deferrals: list[Deferral]
) -> _Work:
    state, changed = books.obligations, {deferral.period: deferral.lines for deferral in deferrals}
    for period, issued in books.pool.issued.items():
        name = LATE_RETURN + period
        if changed.get(period, state.deferred.get(period)):
            continue  # its delay has not ended
        if period in changed:
            due = True
        elif name in state.dues:
            due = timeline.corrected_since(name, period)
        else:
            due = period in state.released or issued > operator_due_date(period)
        if due:
            released_by = run if period in changed else timeline.release_of(period)
            yield name, partial(late_returns.interest_on_rebates, facts, books, period, released_by)
