"""The quantity, amount and installments of additional compensation (DC 10.3, 10.4)."""

from collections.abc import Iterable
from fractions import Fraction

from ledger.rules.categories import Category
from ledger.rules.money import ZERO, Money, Quantity
from ledger.rules.settings import Settings

# The two dispatch figures whose mean is the scheduled generation (DC 10.3.3). A must-run unit has none.
SCHEDULE_FIGURES: dict[Category, tuple[str, str]] = {
    "intervention": ("previous_target", "target"),
    "price_mitigation": ("initial_loading", "target"),
    "price_substitution": ("initial_loading", "target"),
    "constrain_on": ("initial_loading", "instruction"),
}
ALLOWED_DEVIATION = Fraction(15, 1000)
INSTALLMENTS = 4


def scheduled_generation(start_mw: Quantity, end_mw: Quantity, settings: Settings) -> Quantity:
    """The mean of two loadings over the interval (DC 10.3.3)."""
    return Quantity.rounded((start_mw + end_mw).exact / 2 * Fraction(settings.interval_minutes, 60))


def at_trading_node(scheduled: Quantity, node: Quantity, point: Quantity) -> Quantity:
    """Scheduled generation moved from the scheduling point to the trading node (DC 10.3.4)."""
    return Quantity.rounded(scheduled.exact * node.exact / point.exact) if point else scheduled


def eligible_quantity(
    reading: Quantity,
    scheduled: Quantity | None,
    sold: Quantity,
    ancillary: Quantity,
    settings: Settings,
) -> Quantity:
    """The reading, or the schedule if it was overshot, less contracts and ancillary energy (DC 10.3.2)."""
    generation = reading
    if scheduled is not None:
        allowed = max(settings.tolerance_mwh.exact, ALLOWED_DEVIATION * scheduled.exact)
        generation = scheduled if reading.exact > scheduled.exact + allowed else reading
    return max(generation - sold - ancillary, Quantity())


def claim_amount(
    eligible_and_paid: Iterable[tuple[Quantity, Quantity]], cost: Quantity, start_stop: Money
) -> Money:
    """The costs that the price paid did not cover (DC 10.1.1, 10.2.2)."""
    shortfall = sum(mwh.units * (cost.units - paid.units) for mwh, paid in eligible_and_paid)
    return max(ZERO, Money.rounded(Fraction(shortfall, 10**12) + start_stop.exact))


def installments(share: Money, withdrawal: Quantity, settings: Settings) -> list[Money]:
    """One payment up to the rate-impact limit, else four, odd centavos first (DC 10.4.2, 10.4.3)."""
    # Both sides in millionths of millionths of a peso, at 1,000 kWh to the MWh.
    if share.units * 10**10 <= settings.rate_impact_limit.units * 1000 * withdrawal.units:
        return [share]
    each, odd = divmod(share.units, INSTALLMENTS)
    return [Money(each + (n < odd)) for n in range(INSTALLMENTS)]
