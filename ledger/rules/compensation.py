"""The quantity, amount and installments of additional compensation (DC 10.3, 10.4)."""

from collections.abc import Iterable
from fractions import Fraction

from ledger.rules.categories import Category
from ledger.rules.money import KWH_IN_MWH, MILLION, PRODUCT_UNITS_PER_CENTAVO, ZERO, Money, Quantity
from ledger.rules.settings import Settings

# The two dispatch figures whose mean is the scheduled generation (DC 10.3.3). A must-run unit has
# no schedule.
SCHEDULE_FIGURES: dict[Category, tuple[str, str]] = {
    "intervention": ("previous_target", "target"),
    "price_mitigation": ("initial_loading", "target"),
    "price_substitution": ("initial_loading", "target"),
    "constrain_on": ("initial_loading", "instruction"),
}
# A reading may exceed its schedule by 1.5 % (DC 10.3.2).
ALLOWED_DEVIATION = Fraction(15, 1000)
# A share with a large rate impact is billed in four parts (DC 10.4.3).
INSTALLMENTS = 4


def scheduled_generation(start_mw: Quantity, end_mw: Quantity, settings: Settings) -> Quantity:
    """Return the MWh of one interval at the mean of two loadings (DC 10.3.3)."""
    return Quantity.rounded((start_mw + end_mw).exact / 2 * Fraction(settings.interval_minutes, 60))


def at_trading_node(scheduled: Quantity, node: Quantity, point: Quantity) -> Quantity:
    """Move scheduled generation from the scheduling point to the trading node (DC 10.3.4).

    `node` and `point` are the power measured at each. If `point` is zero, nothing is changed.
    """
    return Quantity.rounded(scheduled.exact * node.exact / point.exact) if point else scheduled


def eligible_quantity(
    reading: Quantity,
    scheduled: Quantity | None,
    sold: Quantity,
    ancillary: Quantity,
    settings: Settings,
) -> Quantity:
    """Return the MWh that can be compensated in one interval (DC 10.3.2).

    That is the reading, or the schedule if the reading is too far above it, less the energy that
    was sold by contract or provided as an ancillary service.
    """
    generation = reading
    if scheduled is not None:
        allowed = max(settings.tolerance_mwh.exact, ALLOWED_DEVIATION * scheduled.exact)
        generation = scheduled if reading.exact > scheduled.exact + allowed else reading
    return max(generation - sold - ancillary, Quantity())


def claim_amount(
    eligible_and_paid: Iterable[tuple[Quantity, Quantity]], cost: Quantity, start_stop: Money
) -> Money:
    """Return the costs that the prices paid did not cover (DC 10.1.1, 10.2.2).

    Each interval is given as its eligible MWh and the price paid. `cost` is in PHP/MWh.
    """
    shortfall = sum(mwh.units * (cost.units - paid.units) for mwh, paid in eligible_and_paid)
    return max(ZERO, Money.rounded(Fraction(shortfall, MILLION * MILLION) + start_stop.exact))


def installments(share: Money, withdrawal: Quantity, settings: Settings) -> list[Money]:
    """Divide a customer's share of a claim into its payments (DC 10.4.2, 10.4.3).

    It is one payment if the share per kWh withdrawn is within the rate-impact limit. Otherwise it
    is four, with any odd centavos in the first ones. `withdrawal` is in MWh.
    """
    limit_per_mwh = settings.rate_impact_limit.units * KWH_IN_MWH
    if share.units * PRODUCT_UNITS_PER_CENTAVO <= limit_per_mwh * withdrawal.units:
        return [share]
    centavos, odd_centavos = divmod(share.units, INSTALLMENTS)
    larger = [Money(centavos + 1)] * odd_centavos
    return larger + [Money(centavos)] * (INSTALLMENTS - odd_centavos)
