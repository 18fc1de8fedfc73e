"""Checks that the energy injected equals the energy withdrawn plus plausible losses."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from statistics import median_low

from ledger.checks.context import CheckContext
from ledger.checks.figures.day import EnergyBalance
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import column_medians, exact_sum, on_any_day
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import format_dates, format_millionths, format_number
from ledger.diagnostics import Diagnostic, Value
from ledger.messages.rows import FLOWS
from ledger.rules.calendar import SLOTS
from ledger.rules.money import KWH_IN_MWH, Money

# Rounded readings can move the losses by this many percentage points.
_ROUNDING_POINTS = Fraction(1, 10)
# The losses of a link between regions fall on one of its ends. So a region's losses may be one
# point below the market's lower limit, and its other limits are twice the market's.
_REGION_POINTS_BELOW = 1
_REGION_WIDENING = 2
# A resource is a suspect if its likely error matches the imbalance to within a third.
_SUSPECT_TOLERANCE = Fraction(1, 3)
_MAX_SUSPECTS = 3


@dataclass(frozen=True)
class _LossLimits:
    """The plausible losses of a day, in percent of its demand.

    They lie between `lowest` and `highest`, and within `max_change` points of `usual`, if known.
    """

    lowest: Fraction
    highest: Fraction
    usual: Fraction | None
    max_change: Fraction


@dataclass(frozen=True)
class _Imbalance:
    """Days that all lose too much, or all too little. `region` is None for the whole market."""

    balance_by_day: dict[int, EnergyBalance]
    usual_loss_percent: Fraction | None
    region: str | None


def check_market_balance(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that on each day the injection exceeds the withdrawal by about the usual losses.

    Almost any large mistake in the readings upsets this balance, even with no history to go by.
    """
    settings = context.limits
    lowest = settings.least_loss_percent.exact - _ROUNDING_POINTS
    highest = settings.most_loss_percent.exact
    balances = dict(enumerate(figures.balances))
    previous_days = context.previous.days if context.previous else []
    previous_losses = [day.loss_percent.exact for day in previous_days if day.loss_percent]
    usual = _median_within(previous_losses, lowest, highest)
    if not usual:
        usual = _median_within(_comparable_losses(figures, balances), lowest, highest)
    limits = _LossLimits(lowest, highest, usual, settings.loss_change_percent.exact)
    for days in _find_unbalanced_days(figures, balances, limits):
        yield _describe_imbalance(context, figures, _Imbalance(days, usual, region=None))


def check_region_balances(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that each region balances on each day, counting its imports and exports.

    This finds flows with the wrong sign, and resources that are registered in the wrong region.
    """
    settings = context.limits
    market_highest = settings.most_loss_percent.exact
    lowest = settings.least_loss_percent.exact - _REGION_POINTS_BELOW
    for region in figures.registry.regions:
        balances = _collect_region_balances(figures, region, market_highest)
        usual = _median_within(_comparable_losses(figures, balances), lowest, market_highest)
        limits = _LossLimits(
            lowest=lowest,
            highest=_REGION_WIDENING * market_highest,
            usual=usual,
            max_change=_REGION_WIDENING * settings.loss_change_percent.exact,
        )
        for days in _find_unbalanced_days(figures, balances, limits):
            yield _describe_imbalance(context, figures, _Imbalance(days, usual, region))


def _collect_region_balances(
    figures: PeriodFigures, region: str, max_loss_percent: Fraction
) -> dict[int, EnergyBalance]:
    """Return a region's balance on each day that has energy, and flows that were measured."""
    balances = {}
    for index, day in enumerate(figures.days):
        market = figures.balances[index]
        if region not in day.regions or not (market.supply or market.demand):
            continue
        if not _bears_all_losses(region, day.regions, max_loss_percent):
            balances[index] = day.regions[region]
    return balances


def _bears_all_losses(
    region: str, balances: Mapping[str, EnergyBalance], max_loss_percent: Fraction
) -> bool:
    """Return whether the other regions balance exactly, and this one has the market's losses.

    That is so when flows are derived from the other regions' readings, instead of being measured.
    """
    other_losses = [balance.loss_percent for name, balance in balances.items() if name != region]
    if not other_losses:
        return False
    if any(loss is None or abs(loss) > _ROUNDING_POINTS for loss in other_losses):
        return False
    market_demand = sum(balance.demand for balance in balances.values())
    return 0 <= 100 * balances[region].losses <= max_loss_percent * market_demand


def _comparable_losses(
    figures: PeriodFigures, balances: Mapping[int, EnergyBalance]
) -> list[Fraction]:
    """Return the loss percentages of the days that have readings for at least half of the day."""
    losses = [balances[day].loss_percent for day in figures.comparable_days if day in balances]
    return [loss for loss in losses if loss is not None]


def _median_within(
    values: Iterable[Fraction], lowest: Fraction, highest: Fraction
) -> Fraction | None:
    """Return the median of the values that lie between two limits, or None if none does."""
    plausible = [value for value in values if lowest <= value <= highest]
    return median_low(plausible) if plausible else None


def _find_unbalanced_days(
    figures: PeriodFigures, balances: Mapping[int, EnergyBalance], limits: _LossLimits
) -> list[dict[int, EnergyBalance]]:
    """Return up to two groups of days: those that lose too much, and those that lose too little."""
    too_high = {}
    too_low = {}
    for day, balance in balances.items():
        lowest = limits.lowest
        highest = limits.highest
        if limits.usual is not None and day in figures.comparable_days:
            lowest = max(lowest, limits.usual - limits.max_change)
            highest = min(highest, limits.usual + limits.max_change)
        if 100 * balance.losses > highest * balance.demand:
            too_high[day] = balance
        elif 100 * balance.losses < lowest * balance.demand:
            too_low[day] = balance
    return [group for group in (too_high, too_low) if group]


def _describe_imbalance(
    context: CheckContext, figures: PeriodFigures, imbalance: _Imbalance
) -> DraftFinding:
    """Draft the finding for some unbalanced days. At stake is the energy not accounted for."""
    region = imbalance.region
    dates = figures.dates_of(imbalance.balance_by_day)
    excess_by_day = _calculate_excess_losses(context, imbalance)
    suspects = _find_suspects(context, figures, imbalance, sum(excess_by_day.values()))
    detail = _describe_losses(context, imbalance)
    if suspects:
        detail += f" An error at {' or '.join(suspects)} could account for it."
    message = f"energy does not balance {format_dates(dates)}"
    hint = f"check the readings' signs and units, and that each meter is there once; {REVISE_ROWS}"
    sources = SourceRows(ids=suspects)
    if region:
        message = f"energy and flows do not balance in {region} {format_dates(dates)}"
        hint = f"check that a flow is positive from its first region to its second; {hint}"
        if not suspects:
            sources = SourceRows(FLOWS, [region])
    code = "losses_too_high" if sum(excess_by_day.values()) > 0 else "losses_too_low"
    values: dict[str, Value] = {"suspects": suspects}
    return DraftFinding(
        Diagnostic(code, message, detail, hint, values),
        subjects=[region, *suspects] if region else suspects,
        dates=dates,
        pesos=Money.total(figures.value_on_day(day, mwh) for day, mwh in excess_by_day.items()),
        sources=sources,
    )


def _describe_losses(context: CheckContext, imbalance: _Imbalance) -> str:
    """Write how much energy came in and went out on the days, and what losses are usual."""
    balances = imbalance.balance_by_day.values()
    supply = sum(balance.supply for balance in balances)
    demand = sum(balance.demand for balance in balances)
    text = f"{format_millionths(supply)} MWh came in, and {format_millionths(demand)} MWh went out."
    loss_percent = EnergyBalance(supply, demand).loss_percent
    if loss_percent is None:
        return text
    if imbalance.usual_loss_percent is None:
        lowest = format_number(context.limits.least_loss_percent.exact)
        usual = f"{lowest} to {format_number(context.limits.most_loss_percent.exact)}"
    else:
        usual = format_number(imbalance.usual_loss_percent)
    return f"{text} That is a loss of {format_number(loss_percent)} %, where {usual} % is usual."


def _calculate_excess_losses(context: CheckContext, imbalance: _Imbalance) -> dict[int, int]:
    """Return by how many millionths of a MWh each day's losses exceed the usual ones.

    If the usual losses are unknown, the middle of the plausible range is taken. They are applied
    to the smaller of supply and demand, since a wrong unit can inflate the other.
    """
    usual_percent = imbalance.usual_loss_percent
    if usual_percent is None:
        limits = context.limits
        usual_percent = (limits.least_loss_percent.exact + limits.most_loss_percent.exact) / 2
    return {
        day: int(balance.losses - usual_percent / 100 * min(balance.supply, balance.demand))
        for day, balance in imbalance.balance_by_day.items()
    }


def _find_suspects(
    context: CheckContext, figures: PeriodFigures, imbalance: _Imbalance, excess: int
) -> list[str]:
    """Return the few resources at which one error would best explain the excess losses."""
    days = list(imbalance.balance_by_day)
    resources = figures.resources
    net_injection = resources.injection - resources.withdrawal
    usual_by_resource = _find_usual_net_injection(context, figures, days)
    region_numbers = figures.days[days[0]].region.tolist()
    misfit_by_resource = {}
    for column, name in enumerate(resources.names):
        if imbalance.region and region_numbers[column] != figures.registry.regions.index(
            imbalance.region
        ):
            continue
        energy = exact_sum(net_injection[days, column])
        if name in usual_by_resource:
            errors = [energy - usual_by_resource[name] * len(days)]
        else:
            errors = _list_likely_errors(energy, context.owner_roles.get(name) == "generator")
        misfit = min(abs(error - excess) for error in errors)
        if misfit < _SUSPECT_TOLERANCE * abs(excess):
            misfit_by_resource[name] = misfit
    best_first = sorted(misfit_by_resource, key=lambda name: (misfit_by_resource[name], name))
    return best_first[:_MAX_SUSPECTS]


def _find_usual_net_injection(
    context: CheckContext, figures: PeriodFigures, unbalanced_days: list[int]
) -> dict[str, int]:
    """Return each resource's usual daily injection less withdrawal, in millionths of a MWh.

    That is its median on the period's other days, or else its mean in the previous period.
    """
    previous_levels = context.previous.resources if context.previous else {}
    usual = {
        name: (level.injection - level.withdrawal) * SLOTS
        for name, level in previous_levels.items()
    }
    resources = figures.resources
    other_days = resources.comparable.copy()
    other_days[unbalanced_days] = False
    medians = column_medians(resources.injection - resources.withdrawal, other_days).tolist()
    for name, median, is_known in zip(
        resources.names, medians, on_any_day(other_days), strict=True
    ):
        if is_known:
            usual[name] = median
    return usual


def _list_likely_errors(net_injection: int, is_generator: bool) -> list[int]:
    """Return what the common mistakes at a resource with no usual day would add to the losses."""
    if_copied_or_far_too_large = net_injection
    errors = [if_copied_or_far_too_large]
    has_unexpected_sign = is_generator != (net_injection > 0)
    if has_unexpected_sign:
        if_reversed = 2 * net_injection
        errors.append(if_reversed)
    elif not is_generator:
        if_doubled = net_injection // 2
        if_a_thousandth = -(KWH_IN_MWH - 1) * net_injection
        errors += [if_doubled, if_a_thousandth]
    return errors
