"""Everything that a check may look at for one period."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

from ledger.checks.figures.history import EnergyHistory
from ledger.checks.figures.loads import Loads, compare_with_history
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.findings import SourceFinder
from ledger.domain.billing_period import Run
from ledger.domain.review import PeriodProfile
from ledger.messages.facts import ParticipantRegistered, RunKind
from ledger.messages.statement import Statement
from ledger.rules.calendar import trading_dates
from ledger.rules.settings import Settings
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.surplus import Surplus


@dataclass(frozen=True, kw_only=True)
class CheckContext:
    """One period of one run, with its figures and its past.

    Attributes:
        today: The date against which the run's date is checked, or None to leave it unchecked.
        limits: The period's settings, which include the checks' limits.
        request_receipts: The receipt of the run's request, if the run was requested.
        previous: The profile of the period before, if anything is known of it.
        figures: None if the period's surplus comes from upstream.
        surplus: None if an input is missing.
        statement: The statement of a preliminary or final run.
    """

    facts: Facts
    books: Books
    kind: RunKind
    run: Run
    today: date | None
    limits: Settings
    request_receipts: Sequence[int]
    history: EnergyHistory
    profile: PeriodProfile
    previous: PeriodProfile | None = None
    figures: PeriodFigures | None = None
    surplus: Surplus | None = None
    statement: Statement | None = None

    @property
    def period(self) -> str:
        return self.run.period

    @property
    def dates(self) -> list[date]:
        """The period's trading dates that have energy, or all of them if none has."""
        with_energy = [
            day.date for day in self.profile.days if day.withdrawal_mwh or day.injection_mwh
        ]
        return with_energy or trading_dates(self.period)

    @property
    def upstream_receipts(self) -> list[int]:
        """The receipt of the message that gave the surplus, if it came from upstream."""
        if self.surplus and self.surplus.receipt:
            return [self.surplus.receipt]
        return []

    @cached_property
    def sources(self) -> SourceFinder:
        return SourceFinder(self.facts)

    @cached_property
    def owner_roles(self) -> dict[str, str]:
        """Map each resource to the role that its owner has in this period, if one is registered."""
        if not self.figures:
            return {}
        registrations = [
            recorded.fact for recorded in self.facts.current(ParticipantRegistered).values()
        ]
        registrations.sort(key=lambda registration: registration.from_period or "")
        role_of = {
            registration.participant: registration.role
            for registration in registrations
            if (registration.from_period or "") <= self.period
        }
        return {
            resource: role_of[owner]
            for resource, owner in self.figures.owner_by_resource.items()
            if owner in role_of
        }

    @cached_property
    def loads(self) -> list[Loads]:
        """The meters, if there are any, and then the resources, each with its daily history."""
        if not self.figures or not self.figures.registry.resources:
            return []
        return compare_with_history(self.period, self.figures, self.history, self.owner_roles)

    def has_plausible_losses(self, added_injection: int = 0, added_withdrawal: int = 0) -> bool:
        """Return whether the period's losses would be within the limits with some energy added.

        The energy is in millionths of a MWh, and may be negative.
        """
        if not self.figures:
            return False
        balance = self.figures.total_balance
        supply = balance.supply + added_injection
        demand = balance.demand + added_withdrawal
        lowest = self.limits.least_loss_percent.exact * demand
        highest = self.limits.most_loss_percent.exact * demand
        return demand > 0 and lowest <= 100 * (supply - demand) <= highest
