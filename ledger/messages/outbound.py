"""The domain events that the ledger publishes on `wesm.ledger`.

The aggregates apply these same structs.
"""

from typing import ClassVar, TypeAlias, get_args
from urllib.parse import quote

from msgspec import Struct, structs

from ledger.messages.codec import ComputedPeriod, Date, Id, Period
from ledger.messages.facts import SurplusComputed
from ledger.messages.statement import LINE_KINDS, REBATE_KINDS, Line, PoolMovement, Seal
from ledger.rules.categories import Category
from ledger.rules.money import Money

SOURCE = "wesm-ledger"


class LineEvent(Line, frozen=True, kw_only=True):
    """A line of a final statement, with the period of that statement."""

    TYPE: ClassVar[str]
    period: Period

    @property
    def line(self) -> Line:
        return Line(
            participant=self.participant,
            billed_to=self.billed_to,
            kind=self.kind,
            for_period=self.for_period,
            amount=self.amount,
            claim=self.claim,
            original_member=self.original_member,
        )


class RebateDeducted(LineEvent, frozen=True, kw_only=True):
    """A `rebate` line of a final statement."""

    TYPE = "wesm.rebate.deducted"


class InterestAccrued(LineEvent, frozen=True, kw_only=True):
    """An `interest` line of a final statement."""

    TYPE = "wesm.interest.accrued"


class InstallmentBilled(LineEvent, frozen=True, kw_only=True):
    """An `installment` line of a final statement."""

    TYPE = "wesm.installment.billed"


class LinePosted(LineEvent, frozen=True, kw_only=True):
    """A line of a final statement that is not a rebate, interest or an installment."""

    TYPE = "wesm.line.posted"


class RebateDeferred(LineEvent, frozen=True, kw_only=True):
    """A rebate or interest that is deferred by order.

    Do not invoice it. After its release, it comes again as a line of a later statement.
    """

    TYPE = "wesm.rebate.deferred"


class SurplusCorrected(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A final period was adjusted or restated.

    The `correction` enters the pool on the next final statement.
    """

    TYPE: ClassVar[str] = "wesm.surplus.corrected"
    period: Period
    adjustment: int  # 1 for the period's first
    amount: Money
    correction: Money
    lrcc: dict[Id, Money]
    restatement: str | None = None  # the reason, if the correction is a restatement


class PlanScheduled(Struct, frozen=True, kw_only=True):
    """A claim's amount and shares, as the run for `period` calculated them.

    The plan replaces any installments of the claim that have not been billed.
    """

    TYPE: ClassVar[str] = "wesm.plan.scheduled"
    period: Period
    claim: Id
    claimant: Id
    category: Category
    for_period: Period
    amount: Money
    installments: dict[Id, list[Money]]  # what each customer pays in `period` and those after it


class InstallmentCollected(Struct, frozen=True, kw_only=True):
    """Money that a customer paid toward a claim. Pay it to the claimant."""

    TYPE: ClassVar[str] = "wesm.installment.collected"
    claim: Id
    claimant: Id
    participant: Id
    collection: int  # 1 for the claim's first
    amount: Money


class LumpSumRedistributed(Struct, frozen=True, kw_only=True):
    """A utility's lump sum, split among its end-users. The credits themselves go to a file."""

    TYPE: ClassVar[str] = "wesm.lump_sum.redistributed"
    participant: Id
    received: Date
    redistribution: int  # 1 for the first; a later one replaces it
    amount: Money
    credits: dict[ComputedPeriod, Money]  # by period of crediting
    rows: int
    digest: str  # of the credits


class StatementIssued(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The last event of a final statement. The field `lines` says how many lines to wait for."""

    TYPE: ClassVar[str] = "wesm.statement.issued"
    period: Period
    date: Date | None = None
    pool: PoolMovement
    lines: int
    totals: dict[Id, Money]
    notes: list[str] = []
    seal: Seal | None = None


Published: TypeAlias = (
    SurplusComputed
    | SurplusCorrected
    | RebateDeducted
    | InterestAccrued
    | InstallmentBilled
    | LinePosted
    | RebateDeferred
    | PlanScheduled
    | InstallmentCollected
    | LumpSumRedistributed
    | StatementIssued
)
PUBLISHED: dict[str, type[Published]] = {kind.TYPE: kind for kind in get_args(Published)}

_LINE_EVENTS: dict[str, type[RebateDeducted | InterestAccrued | InstallmentBilled]] = {
    "rebate": RebateDeducted,
    "interest": InterestAccrued,
    "installment": InstallmentBilled,
}


def line_event(
    line: Line, period: str
) -> RebateDeducted | InterestAccrued | InstallmentBilled | LinePosted:
    """Return the event that publishes a line of the final statement of `period`."""
    return _LINE_EVENTS.get(line.kind, LinePosted)(period=period, **structs.asdict(line))


def kinds_published_as(event_type: type[LineEvent]) -> list[str]:
    """Return the values of `kind` that one type of line event can have."""
    if event_type is RebateDeferred:
        return list(REBATE_KINDS)
    return [kind for kind in LINE_KINDS if _LINE_EVENTS.get(kind, LinePosted) is event_type]


def event_id(event: Published) -> str:
    """Build an event's id from what it is about, so that a re-sent event has the same id."""
    parts: tuple[object, ...]
    match event:
        case LineEvent():
            parts = (event.period, *filter(None, event.key))
        case SurplusCorrected():
            parts = (event.period, event.adjustment)
        case PlanScheduled():
            parts = (event.period, event.claim)
        case InstallmentCollected():
            parts = (event.claim, event.collection)
        case LumpSumRedistributed():
            parts = (event.participant, event.received, event.redistribution)
        case _:
            parts = (event.period,)
    escaped = [quote(str(part), safe="") for part in parts]
    return "/".join([event.TYPE.removeprefix("wesm."), *escaped])
