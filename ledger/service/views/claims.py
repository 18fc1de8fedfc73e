"""Queries for compensation claims and their installments."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from ledger.clock import manila_today
from ledger.reports.accounts import Installment, list_installments
from ledger.reports.claims import ClaimSummary, work_list
from ledger.rules.money import Money
from ledger.service.views.view import LedgerView

_STATES_IN_ORDER = ("scheduled", "billed", "collected", "refunded")


class TimelineStep(Struct):
    """The total of a claim's installments in one period, and the earliest state among them."""

    period: str
    amount: Money
    collected: Money
    state: str


class ClaimView(Struct):
    """A claim and its totals by period. For a customer, the amounts are its own share."""

    summary: ClaimSummary
    timeline: list[TimelineStep]


class ClaimWithInstallments(NamedTuple):
    claim: ClaimView
    installments: list[Installment]


def iter_claims(view: LedgerView, only: str | None = None) -> Iterator[ClaimWithInstallments]:
    """Yield every claim, or the one with the id `only`.

    A filed claim is priced only when it is asked for alone, because that reads a whole period.
    """
    summaries = work_list(view.log, manila_today(), view.position, only, pricing=only is not None)
    for summary in summaries:
        installments = list_installments(view.books, summary.claim)
        claim = ClaimView(summary, _build_timeline(installments))
        yield ClaimWithInstallments(claim, installments)


def summarize_share(summary: ClaimSummary, installments: list[Installment]) -> ClaimView:
    """Describe a claim by some customers' installments alone, without naming its claimant.

    The state is that of the installment with the least progress. A claim has no state "scheduled",
    so it is "billing" while any installment is still to be billed.
    """
    state = _find_earliest_state(installments)
    billed = [installment for installment in installments if installment.state != "scheduled"]
    share = ClaimSummary(
        claim=summary.claim,
        category=summary.category,
        period=summary.period,
        state="billing" if state == "scheduled" else state,
        amount=Money.total(installment.amount for installment in installments),
        billed=Money.total(installment.amount for installment in billed),
        collected=Money.total(installment.collected for installment in installments),
    )
    return ClaimView(share, _build_timeline(installments))


def _find_earliest_state(installments: list[Installment]) -> str:
    """Return the state of the installment that has made the least progress."""
    return min((installment.state for installment in installments), key=_STATES_IN_ORDER.index)


def _build_timeline(installments: list[Installment]) -> list[TimelineStep]:
    """Add up installments by period, oldest first."""
    by_period: dict[str, list[Installment]] = defaultdict(list)
    for installment in installments:
        by_period[installment.period].append(installment)
    return [
        TimelineStep(
            period=period,
            amount=Money.total(installment.amount for installment in due),
            collected=Money.total(installment.collected for installment in due),
            state=_find_earliest_state(due),
        )
        for period, due in sorted(by_period.items())
    ]
