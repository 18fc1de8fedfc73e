"""All that a check may look at for one period, and the making of a finding."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

from ledger.checks.figures import Figures
from ledger.checks.loads import Loads
from ledger.checks.sources import receipts_behind
from ledger.domain.billing_period import Run
from ledger.domain.review import Finding, PeriodProfile
from ledger.messages.facts import ParticipantRegistered, RunKind
from ledger.messages.rows import READINGS, RowKind
from ledger.messages.statement import Statement
from ledger.rules.calendar import trading_dates
from ledger.rules.money import Money
from ledger.rules.settings import Settings
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.surplus import Surplus

MOST_MESSAGES = 3


@dataclass(frozen=True)
class Rows:
    """The rows behind a finding: those of a kind on its first date that name any of the ids, or all."""

    kind: RowKind = READINGS
    ids: Sequence[str] = ()


@dataclass(frozen=True)
class Doubt:
    """A finding as a check makes it. Its messages are looked up only if it is reported."""

    text: str
    remedy: str
    subjects: Sequence[str] = ()
    dates: Sequence[date] = ()
    pesos: Money | None = None
    behind: Rows | Sequence[int] = field(default=())  # or receipts


@dataclass(frozen=True)
class Case:
    facts: Facts
    books: Books
    kind: RunKind
    run: Run
    today: date | None  # None where the dates are not to be checked
    limits: Settings
    figures: Figures | None  # None where the surplus comes from upstream
    surplus: Surplus | None  # None where it cannot be worked out yet
    statement: Statement | None  # of a preliminary or final run
    profile: PeriodProfile
    previous: PeriodProfile | None
    request: Sequence[int] = ()  # its receipt, if there is one

    @property
    def period(self) -> str:
        return self.run.period

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role of each resource's owner, where that is registered."""
        registered = (
            recorded.fact for recorded in self.facts.current(ParticipantRegistered).values()
        )
        in_order = sorted(registered, key=lambda fact: fact.from_period or "")
        roles = {
            fact.participant: fact.role
            for fact in in_order
            if (fact.from_period or "") <= self.period
        }
        owned = (
            zip(self.figures.registry.resources, self.figures.owners, strict=True)
            if self.figures
            else ()
        )
        return {resource: roles[owner] for resource, owner in owned if owner in roles}

    @property
    def dates(self) -> list[date]:
        """The trading dates that have energy, or else all."""
        days = self.profile.days
        return [
            day.date for day in days if day.withdrawal_mwh or day.injection_mwh
        ] or trading_dates(self.period)

    @cached_property
    def loads(self) -> list[Loads]:
        """The meters, if there are any, and then the resources."""
        if not (figures := self.figures):
            return []
        before = self.previous or PeriodProfile(period="")
        each = ((figures.meters, before.meters), (figures.resources, before.resources))
        return [
            Loads(figures, readings, self.roles, levels) for readings, levels in each if readings
        ]

    def resources_of(self, participant: str) -> list[str]:
        owned = (
            zip(self.figures.registry.resources, self.figures.owners, strict=True)
            if self.figures
            else ()
        )
        return [resource for resource, owner in owned if owner == participant]

    def behind_surplus(self, rows: Rows) -> Rows | list[int]:
        """The upstream message, if the surplus came in one."""
        return [self.surplus.receipt] if self.surplus and self.surplus.receipt else rows

    def finding(self, check: str, doubt: Doubt) -> Finding:
        first, last = min(doubt.dates, default=None), max(doubt.dates, default=None)
        receipts = doubt.behind
        if isinstance(receipts, Rows):
            receipts = (
                receipts_behind(self.facts, receipts.kind, first, receipts.ids) if first else []
            )
        stake = f"; about PHP {doubt.pesos:,} is at stake" if doubt.pesos else ""
        return Finding(
            check=check,
            period=self.period,
            message=doubt.text + stake,
            remedy=doubt.remedy,
            subjects=list(doubt.subjects),
            first_date=first,
            last_date=last,
            pesos=doubt.pesos or None,
            messages=[
                str(self.facts.senders[receipt])
                for receipt in [*dict.fromkeys(receipts)][:MOST_MESSAGES]
            ],
        )


REVISE = "send the right rows with a higher revision (`wesm-ledger import FILE --revision N`)"
