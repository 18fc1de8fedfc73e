"""Which claims for additional compensation are valid, and their billing order (DC 10.2, 10.4)."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.rules.calendar import period_of, shift, trading_dates
from ledger.rules.categories import LETTER, Category
from ledger.rules.deadlines import Deadline
from ledger.rules.money import ZERO, Money

ClaimState = Literal[
    "filed", "documented", "approved", "waiting", "disapproved", "waived", "lapsed", "duplicate"
]
DISMISSED_STATES: tuple[ClaimState, ...] = ("disapproved", "waived", "lapsed", "duplicate")

# The intervals that a claim pays for. Each resource has a list of unbroken ranges. A range is the
# numbers of its first and last five-minute intervals.
Coverage = dict[str, list[tuple[int, int]]]


class ClaimVerdict(NamedTuple):
    """The outcome of reviewing a claim. `deadline` is the last day for `next_step`."""

    state: ClaimState
    reason: Diagnostic | None = None
    next_step: str = ""
    deadline: date | None = None


@dataclass(frozen=True)
class FilingDates:
    """A filed claim's dates and deadlines, as they are known on `today`.

    `file_by` is None until there is a final statement to count the days from.
    """

    today: date
    filed: date
    file_by: Deadline | None
    documented: date | None
    document_by: Deadline
    disapproved: date | None


def find_dismissal(dates: FilingDates) -> ClaimVerdict | None:
    """Return a verdict if the claim was filed late, disapproved or documented late.

    A missed deadline dismisses a claim even if it was approved (DC 10.2.1, 10.2.2).
    """
    if dates.file_by and dates.file_by.is_missed(dates.filed):
        reason = Diagnostic(
            "claim_filed_late",
            f"the claim was filed on {dates.filed}, after its deadline of {dates.file_by.day}",
            "A late claim is waived (DC 10.2.1).",
            "if the date is wrong, send wesm.claim.filed again with a higher revision",
            {"filed": str(dates.filed), "deadline": str(dates.file_by.day)},
        )
        return ClaimVerdict("waived", reason)
    if dates.disapproved:
        reason = Diagnostic(
            "claim_disapproved",
            f"the claim was disapproved on {dates.disapproved}",
            values={"date": str(dates.disapproved)},
        )
        return ClaimVerdict("disapproved", reason)
    if dates.document_by.is_missed(dates.documented or dates.today):
        reason = Diagnostic(
            "claim_documented_late",
            f"the claim's documents were not complete by {dates.document_by.day}",
            "Such a claim lapses (DC 10.2.2).",
            "if they were complete in time, send wesm.claim.documented with the right date",
            {"deadline": str(dates.document_by.day)},
        )
        return ClaimVerdict("lapsed", reason)
    return None


def find_uncertain_deadline(dates: FilingDates) -> ClaimVerdict | None:
    """Return a waiting verdict if an estimated holiday decides whether a deadline was met."""
    steps = (
        ("filed", dates.filed, dates.file_by),
        ("documented", dates.documented or dates.today, dates.document_by),
    )
    for step, day, deadline in steps:
        if deadline and deadline.is_uncertain(day):
            estimates = [str(estimate) for estimate in deadline.estimates]
            reason = Diagnostic(
                "deadline_depends_on_estimated_holiday",
                f"an estimated holiday decides whether the claim was {step} in time",
                f"The holiday is estimated for {' and '.join(estimates)}.",
                "send wesm.holiday.declared for that date; if the holiday was proclaimed for"
                " another day, mark the estimated date `working` and declare the other day too",
                {"step": step, "estimates": estimates},
            )
            return ClaimVerdict("waiting", reason)
    return None


def find_date_out_of_order(period: str, dates: Sequence[date]) -> int | None:
    """Return the index of the first date that is earlier than the date before it.

    The first date is compared with the first day of the period.
    """
    previous = trading_dates(period)[0]
    for index, day in enumerate(dates):
        if day < previous:
            return index
        previous = day
    return None


def list_supplemented(claim: str, supplements: Mapping[str, str | None]) -> list[str]:
    """Return the claim that `claim` supplements, the claim that this one supplements, and so on.

    `supplements` maps each claim's id to the id in its `supplements` field.
    """
    chain = [claim]
    while (earlier := supplements.get(chain[-1])) and earlier not in chain:
        chain.append(earlier)
    return chain[1:]


def find_duplicates(
    supplements: Mapping[str, str | None], withdrawn: Container[str], started: Container[str]
) -> dict[str, str]:
    """Return the id of each duplicate claim, mapped to the id of the claim that bars it.

    The first claim bars every claim that is not linked to it by a chain of supplements. But a
    supplement of a withdrawn claim does not bar that claim's replacement. Nor does the replacement
    bar such a supplement once the supplement has started.

    Args:
        supplements: The valid claims for one claimant, category and period, in order of
            precedence, each mapped to the id in its `supplements` field.
        withdrawn: The claims that once had this subject, and were retracted, revised or dismissed.
        started: The claims that a final run has started to bill.
    """
    chains = {claim: [claim, *list_supplemented(claim, supplements)] for claim in supplements}
    if not chains:
        return {}
    orphans = {claim for claim, chain in chains.items() if chain[-1] in withdrawn}
    first = next(iter(chains))
    original = next((claim for claim in chains if claim not in orphans), first)
    allowed = {first, original, *(claim for claim in orphans if claim in started)}
    linked = {linked_claim for claim in allowed for linked_claim in chains[claim]}
    return {claim: original for claim, chain in chains.items() if linked.isdisjoint(chain)}


def first_billing_period(approved: date) -> str:
    """Return the first period that can bill a claim: the one after its approval (DC 10.4.3)."""
    return shift(period_of(approved), 1)


def queue_of(claimant: str, category: Category) -> tuple[str, str]:
    """Return the key of a claim's queue, which bills one claim in a period (DC 10.4.4)."""
    return claimant, LETTER[category]


def place_in_queue(period: str, approved: date, claim: str) -> tuple[str, date, str]:
    """Return a sort key: the earliest period claimed, then the earliest approval (DC 10.4.4)."""
    return period, approved, claim


class ShareDifferences(NamedTuple):
    """Each customer's share of a claim, minus what the customer was billed for it.

    `refunds` are negative, and go on the next statement. `owed` is billed as a new claim would be.
    """

    refunds: dict[str, Money]
    owed: dict[str, Money]


def compare_with_billed(
    shares: Mapping[str, Money], billed: Mapping[str, Money]
) -> ShareDifferences:
    """Separate the customers that were billed more than their share from those that owe more."""
    if not billed:
        return ShareDifferences({}, dict(shares))
    differences = ShareDifferences({}, {})
    for customer in sorted({*shares, *billed}):
        difference = shares.get(customer, ZERO) - billed.get(customer, ZERO)
        if difference < ZERO:
            differences.refunds[customer] = difference
        elif difference > ZERO:
            differences.owed[customer] = difference
    return differences


def merge_into_ranges(intervals: Iterable[tuple[str, int]], step: int) -> Coverage:
    """Join each resource's adjacent intervals into ranges.

    Each item is a resource and the end of an interval that lasts `step` times five minutes.
    """
    covered: Coverage = {}
    for resource, end in sorted(intervals):
        ranges = covered.setdefault(resource, [])
        first = end - step + 1
        if ranges and ranges[-1][1] + 1 >= first:
            first = ranges.pop()[0]
        ranges.append((first, int(end)))
    return covered


def find_overlap(one: Coverage, other: Coverage) -> tuple[str, int] | None:
    """Return a resource and an interval that both claims would be paid for (DC 10.1.2)."""
    for resource in sorted(one.keys() & other.keys()):
        for first, last in one[resource]:
            for other_first, other_last in other[resource]:
                if first <= other_last and other_first <= last:
                    return resource, min(last, other_last)
    return None
