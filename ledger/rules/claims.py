"""Which claims for additional compensation stand, and in what order they are billed (DC 10.2, 10.4)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

from ledger.rules.calendar import period_of, shift, trading_dates
from ledger.rules.categories import LETTER, Category
from ledger.rules.deadlines import Deadline
from ledger.rules.money import ZERO, Money

State = Literal[
    "filed", "documented", "approved", "waiting", "disapproved", "waived", "lapsed", "duplicate"
]
DISMISSED_STATES: tuple[State, ...] = ("disapproved", "waived", "lapsed", "duplicate")


class ClaimVerdict(NamedTuple):
    state: State
    reason: str = ""
    next_step: str = ""
    deadline: date | None = None


@dataclass(frozen=True)
class Filing:
    """A filed claim's dates and deadlines, as of a day."""

    today: date
    filed: date
    file_by: Deadline | None  # None until there is a final statement to count from
    documented: date | None
    document_by: Deadline
    disapproved: date | None


def dismissal(filing: Filing) -> ClaimVerdict | None:
    """A late claim is waived, and one without its documents in time lapses, approved or not (DC 10.2.1, 10.2.2)."""
    if filing.file_by and filing.file_by.is_missed(filing.filed):
        return ClaimVerdict(
            "waived", f"it was filed on {filing.filed}, after {filing.file_by.day} (DC 10.2.1)"
        )
    if filing.disapproved:
        return ClaimVerdict("disapproved", f"it was disapproved on {filing.disapproved}")
    if filing.document_by.is_missed(filing.documented or filing.today):
        return ClaimVerdict(
            "lapsed", f"its documents were not complete by {filing.document_by.day} (DC 10.2.2)"
        )
    return None


def deadline_uncertainty(filing: Filing) -> ClaimVerdict | None:
    """A claim waits while an estimated holiday decides whether it met a deadline."""
    steps = (
        ("filed", filing.filed, filing.file_by),
        ("documented", filing.documented or filing.today, filing.document_by),
    )
    for step, day, deadline in steps:
        if deadline and deadline.is_in_doubt(day):
            return ClaimVerdict(
                "waiting",
                f"whether it is {step} in time depends on the holiday estimated for"
                f" {' and '.join(map(str, deadline.estimates))}; declare that date a holiday, or else a working day"
                " and the proclaimed one a holiday (wesm.holiday.declared)",
            )
    return None


def first_out_of_order(period: str, dates: Sequence[date]) -> int | None:
    """The first of a claim's steps that is dated before the one before it, or before the period claimed began."""
    earlier = [trading_dates(period)[0], *dates]
    return next((n for n, day in enumerate(dates) if day < earlier[n]), None)


def supplemented(claim: str, supplements: Mapping[str, str | None]) -> list[str]:
    """The claim that one supplements, the claim that this supplements in turn, and so on."""
    chain = [claim]
    while (earlier := supplements.get(chain[-1])) and earlier not in chain:
        chain.append(earlier)
    return chain[1:]


def duplicates(supplements: Mapping[str, str | None]) -> list[str]:
    """Of the standing claims for one claimant, category and period, the first bars all but its supplements.

    They are given in order, each with the claim that it names.
    """
    chains = [[claim, *supplemented(claim, supplements)] for claim in supplements]
    return [chain[0] for chain in chains[1:] if set(chain).isdisjoint(chains[0])]


def first_period(approved: date) -> str:
    """A claim can start in the period after the one that holds its approval (DC 10.4.3)."""
    return shift(period_of(approved), 1)


def queue_of(claimant: str, category: Category) -> tuple[str, str]:
    """One claim is billed in a period for each claimant and lettered category (DC 10.4.4)."""
    return claimant, LETTER[category]


def place_in_queue(period: str, approved: date, claim: str) -> tuple[str, date, str]:
    """The earliest period claimed goes first, then the earliest approval (DC 10.4.4)."""
    return period, approved, claim


class Revision(NamedTuple):
    refunds: dict[str, Money]  # negative, and due on the next statement
    owed: dict[str, Money]  # billed as a new claim would be


def revision(shares: Mapping[str, Money], billed: Mapping[str, Money]) -> Revision:
    """What is left to do for each customer, once a claim's unbilled installments are cancelled."""
    if not billed:
        return Revision({}, dict(shares))
    differences = {c: shares.get(c, ZERO) - billed.get(c, ZERO) for c in sorted({*shares, *billed})}
    return Revision(
        {customer: amount for customer, amount in differences.items() if amount < ZERO},
        {customer: amount for customer, amount in differences.items() if amount > ZERO},
    )


# For each resource, the first and last interval of each unbroken series, as numbers.
Coverage = dict[str, list[tuple[int, int]]]


def coverage(intervals: Iterable[tuple[str, int]], step: int) -> Coverage:
    """Each is a resource and the end of an interval that is `step` times five minutes long."""
    covered: Coverage = {}
    for resource, end in sorted(intervals):
        series, first = covered.setdefault(resource, []), end - step + 1
        if series and series[-1][1] + 1 >= first:
            first = series.pop()[0]
        series.append((first, int(end)))
    return covered


def paid_twice(one: Coverage, other: Coverage) -> tuple[str, int] | None:
    """A resource and an interval that both cover. It is paid for once, whoever claims (DC 10.1.2)."""
    for resource in sorted(one.keys() & other.keys()):
        for first, last in one[resource]:
            for other_first, other_last in other[resource]:
                if first <= other_last and other_first <= last:
                    return resource, min(last, other_last)
    return None
