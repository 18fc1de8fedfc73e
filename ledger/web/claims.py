"""Claims and their installments, as one viewer may see them."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from ledger.clock import manila_today
from ledger.reports.accounts import Installment, calendar
from ledger.reports.claims import ClaimSummary, work_list
from ledger.rules.money import Money
from ledger.web.reader import Reader


class Step(Struct):
    """A claim's installments in one period."""

    period: str
    amount: Money
    collected: Money
    state: str  # scheduled, billed, collected or refunded


class ClaimView(Struct):
    """For a customer, the amounts are those of its own share, and the claimant is left out."""

    summary: ClaimSummary
    timeline: list[Step]


def _least_settled(rows: list[Installment]) -> str:
    return min(
        (row.state for row in rows), key=("scheduled", "billed", "collected", "refunded").index
    )


def _timeline(rows: list[Installment]) -> list[Step]:
    by_period: dict[str, list[Installment]] = defaultdict(list)
    for row in rows:
        by_period[row.period].append(row)
    return [
        Step(
            period,
            Money.total(row.amount for row in some),
            Money.total(row.collected for row in some),
            _least_settled(some),
        )
        for period, some in sorted(by_period.items())
    ]


def claims(
    reader: Reader, only: str | None = None
) -> Iterator[tuple[ClaimView, list[Installment]]]:
    """Each claim that concerns the viewer, with the customers' installments that it may see."""
    latest = reader.books.pool.closed or ""
    for summary in work_list(
        reader.log, manila_today(), reader.position, only, pricing=only is not None
    ):
        rows = calendar(reader.books, summary.claim)
        mine = [row for row in rows if reader.sees(row.customer, row.period)]
        periods = {latest, summary.period or "", *(row.period for row in rows)}
        if reader.viewer.is_auditor:
            yield ClaimView(summary, _timeline(rows)), rows
        elif summary.claimant and all(reader.sees(summary.claimant, period) for period in periods):
            # Why a claim waits may be in another participant's messages.
            note = "" if summary.state == "waiting" else summary.note
            yield ClaimView(replace(summary, note=note), _timeline(rows)), mine
        elif mine:
            yield ClaimView(_share(summary, mine), _timeline(mine)), mine


def _share(summary: ClaimSummary, rows: list[Installment]) -> ClaimSummary:
    state = _least_settled(rows)
    return ClaimSummary(
        claim=summary.claim,
        category=summary.category,
        period=summary.period,
        state="billing" if state == "scheduled" else state,
        amount=Money.total(row.amount for row in rows),
        billed=Money.total(row.amount for row in rows if row.state != "scheduled"),
        collected=Money.total(row.collected for row in rows),
    )


def claim(reader: Reader, name: str) -> tuple[ClaimView, list[Installment]]:
    if found := next(claims(reader, name), None):
        return found
    raise reader.absent(f"claim {name}")
