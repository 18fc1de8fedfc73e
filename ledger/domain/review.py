"""What the checks found in a run, and who approved it. None of it changes an amount."""

from datetime import date

from msgspec import Struct

from ledger.messages.facts import RunKind
from ledger.rules.money import Money, Quantity


class Finding(Struct, frozen=True, kw_only=True):
    """Something that a person should look at before a run is posted."""

    check: str
    period: str
    message: str
    remedy: str
    subjects: list[str] = []  # resources, meters, participants or regions
    first_date: date | None = None
    last_date: date | None = None
    pesos: Money | None = None  # at stake; an estimate
    messages: list[str] = []  # some of those behind it

    def __str__(self) -> str:
        see = f" (see {' and '.join(self.messages[:2])})" if self.messages else ""
        return f"{self.check}: {self.message}{see}; {self.remedy}"


class DayTotals(Struct, frozen=True):
    date: date
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    loss_percent: Quantity | None  # of the withdrawal
    load_weighted_price: Quantity | None


class Level(Struct, frozen=True, array_like=True):
    """A resource's or meter's mean energy in five minutes, in millionths of a MWh."""

    injection: int
    withdrawal: int


class PeriodProfile(Struct, frozen=True, kw_only=True):
    """A period in brief, so that the next can be compared with it without reading it again."""

    period: str
    surplus: Money | None = None
    lrcc: dict[str, Money] = {}
    withdrawal: dict[str, Quantity] = {}  # by participant
    days: list[DayTotals] = []
    resources: dict[str, Level] = {}
    meters: dict[str, Level] = {}
    contracts: list[tuple[str, str, Quantity]] = []  # seller, buyer and MWh
    congested: list[str] = []  # participants whose charges came mostly from a few days


class Approval(Struct, frozen=True):
    by: str
    reason: str | None
    message: str  # that gave it


class RunReviewed(Struct, frozen=True, kw_only=True):
    """One period's checks in one run. A restatement records one for each period that it settles again."""

    request: int  # its receipt
    run: RunKind
    known: int  # the position that the run could see, which names it
    digest: str
    held: bool  # for review
    findings: list[Finding]
    approvals: list[Approval] = []
    profile: PeriodProfile
