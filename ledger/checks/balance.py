"""Checks of the market's energy as a whole."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from statistics import median_low

import numpy as np

from ledger.checks.case import REVISE, Case, Doubt, Rows
from ledger.checks.figures import Figures, ever, loss_percent, medians, total
from ledger.checks.observing import RegionBalance
from ledger.checks.wording import figure, megawatts, millionths, on_dates, times
from ledger.messages.rows import FLOWS
from ledger.rules.arrays import Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.money import MILLION, Money
from ledger.settlement.trading.problems import format_names

_ROUNDING = Fraction(1, 10)  # points of loss
_UNIT = "readings are in MWh for each interval, not in kWh or MW"
Balances = Mapping[int, RegionBalance]  # by the day's row


def energy_balances(case: Case, figures: Figures) -> Iterator[Doubt]:
    """Injection exceeds withdrawal by the grid's losses, and by no more."""
    limits = case.limits
    days = dict(enumerate(map(RegionBalance, figures.injection, figures.withdrawal)))
    band = (limits.least_loss_percent.exact - _ROUNDING, limits.most_loss_percent.exact)
    before = (
        [day.loss_percent.exact for day in case.previous.days if day.loss_percent]
        if case.previous
        else []
    )
    usual = _usual(before, band) or _usual(_losses(days, figures.whole_days), band)
    for rows in _out_of_balance(figures, days, band, usual, limits.loss_change_percent.exact):
        yield _imbalance(case, figures, days, rows, usual)


def regions_balance(case: Case, figures: Figures) -> Iterator[Doubt]:
    """So does each region's, with its flows. Its limits are wider, since links' losses fall on one end."""
    limits = case.limits
    band = (limits.least_loss_percent.exact - 1, 2 * limits.most_loss_percent.exact)
    for region in figures.registry.regions:
        days = {
            row: day.regions[region]
            for row, day in enumerate(figures.days)
            if region in day.regions and (figures.injection[row] or figures.withdrawal[row])
            if not _bears_all_losses(region, day.regions, limits.most_loss_percent.exact)
        }
        usual = _usual(_losses(days, figures.whole_days), (band[0], limits.most_loss_percent.exact))
        for rows in _out_of_balance(
            figures, days, band, usual, 2 * limits.loss_change_percent.exact
        ):
            yield _imbalance(case, figures, days, rows, usual, region)


def _bears_all_losses(region: str, balances: Mapping[str, RegionBalance], most: Fraction) -> bool:
    """Flows may be worked out so that the other regions balance exactly."""
    others = [
        loss_percent(each.supply, each.demand) for name, each in balances.items() if name != region
    ]
    lost, demand = (
        balances[region].supply - balances[region].demand,
        sum(b.demand for b in balances.values()),
    )
    exact = bool(others) and all(loss is not None and abs(loss) <= _ROUNDING for loss in others)
    return exact and 0 <= 100 * lost <= most * demand


def _losses(days: Balances, rows: list[int]) -> list[Fraction]:
    losses = (loss_percent(days[row].supply, days[row].demand) for row in rows if row in days)
    return [loss for loss in losses if loss is not None]


def _usual(losses: list[Fraction], band: tuple[Fraction, Fraction]) -> Fraction | None:
    plausible = [loss for loss in losses if band[0] <= loss <= band[1]]
    return median_low(plausible) if plausible else None


def _out_of_balance(
    figures: Figures,
    days: Balances,
    band: tuple[Fraction, Fraction],
    usual: Fraction | None,
    change: Fraction,
) -> list[list[int]]:
    """The days that lose too much, and those that lose too little."""
    high, low = [], []
    for row, day in days.items():
        least, most = band
        if usual is not None and row in figures.whole_days:
            least, most = max(least, usual - change), min(most, usual + change)
        if 100 * (day.supply - day.demand) > most * day.demand:
            high.append(row)
        elif 100 * (day.supply - day.demand) < least * day.demand:
            low.append(row)
    return [rows for rows in (high, low) if rows]


def _imbalance(
    case: Case,
    figures: Figures,
    days: Balances,
    rows: list[int],
    usual: Fraction | None,
    region: str = "",
) -> Doubt:
    least, most = case.limits.least_loss_percent.exact, case.limits.most_loss_percent.exact
    rate = ((least + most) / 2 if usual is None else usual) / 100
    excess = {
        row: int(days[row].supply - days[row].demand - rate * min(_sides(days[row])))
        for row in rows
    }
    supply, demand = sum(days[row].supply for row in rows), sum(days[row].demand for row in rows)
    loss, dates = loss_percent(supply, demand), [figures.dates[row] for row in rows]
    text = (
        f"energy does not balance{f' in {region}, with its flows,' * bool(region)} {on_dates(dates)}:"
        f" {millionths(supply)} MWh came in and {millionths(demand)} went out"
    )
    if loss is not None:
        expected = f"{figure(least)} to {figure(most)}" if usual is None else figure(usual)
        text += f", a loss of {figure(loss)} % where {expected} % is usual"
    inside = (
        figures.days[rows[0]].region == figures.registry.regions.index(region) if region else None
    )
    suspects = _suspects(case, figures, rows, sum(excess.values()), inside)
    if suspects:
        text += f"; {', or '.join(suspects)} could account for it"
    return Doubt(
        text,
        f"check {'the flows, whose sign is from the first region to the second, and ' * bool(region)}the"
        f" readings' signs and units, and that every meter is there once; {REVISE}",
        [region] * bool(region) + suspects,
        dates,
        Money.total(figures.worth(row, mwh) for row, mwh in excess.items()),
        Rows(FLOWS, [region]) if region and not suspects else Rows(ids=suspects),
    )


def _sides(day: RegionBalance) -> tuple[int, int]:
    return day.supply, day.demand


def _suspects(
    case: Case, figures: Figures, rows: list[int], excess: int, inside: Mask | None
) -> list[str]:
    """The resources whose change from their usual day is about the excess, or else whose likely error is."""
    readings = figures.resources
    net = readings.injection - readings.withdrawal
    other_days = readings.whole.copy()
    other_days[rows] = False
    usual, known = medians(net, other_days), ever(other_days)
    for column, name in enumerate(readings.names):
        if case.previous and not known[column] and (level := case.previous.resources.get(name)):
            usual[column], known[column] = (level.injection - level.withdrawal) * SLOTS, True
    fits = []
    for column in range(len(usual)) if inside is None else np.flatnonzero(inside).tolist():
        energy = total(net[rows, column])
        errors = (
            [energy - int(usual[column]) * len(rows)]
            if known[column]
            else _likely_errors(energy, case.roles.get(readings.names[column]))
        )
        fits.append((min(abs(error - excess) for error in errors), readings.names[column]))
    return [name for misfit, name in sorted(fits)[:3] if 3 * misfit < abs(excess)]


def _likely_errors(energy: int, role: str | None) -> list[int]:
    """Of a resource with no usual day: it is a copy or far too large, doubled, a thousandth, or reversed."""
    if energy > 0:
        return [energy] if role == "generator" else [energy, 2 * energy]
    return [energy, 2 * energy] if role == "generator" else [energy, energy // 2, -999 * energy]


def market_is_of_a_plausible_size(case: Case, figures: Figures) -> Iterator[Doubt]:
    """A whole market in the wrong unit still balances."""
    limits, demand = case.limits, _demand(figures)
    least, most = limits.least_demand_mw, limits.most_demand_mw
    usual, compared = _usual_demand(case, figures, demand)
    factor = limits.market_change_factor.exact
    changed = [row for row in figures.whole_days if row in demand and usual]
    changed = [row for row in changed if not usual / factor <= demand[row] <= usual * factor]
    beyond = [row for row, level in demand.items() if not least.units <= 12 * level <= most.units]
    if not (rows := beyond or changed):
        return
    level, dates = median_low(demand[row] for row in rows), [figures.dates[row] for row in rows]
    against = f"where {millionths(least.units)} to {millionths(most.units)} MW is plausible"
    if changed:
        against = f"{times(level, usual)} {compared}"
    yield Doubt(
        f"the whole market averages {megawatts(level)} {on_dates(dates)}, {against}",
        f"{_UNIT}; {REVISE}",
        dates=dates,
        pesos=Money.total(figures.worth(row, figures.withdrawal[row]) for row in rows),
        behind=Rows(),
    )


def _demand(figures: Figures) -> dict[int, int]:
    """Each day's mean in five minutes. Of injection and withdrawal it takes the less, as one meter moves only one."""
    readings = figures.resources
    sides = zip(
        readings.level(readings.injection), readings.level(readings.withdrawal), strict=True
    )
    demand = {
        row: min(total(injection), total(withdrawal))
        for row, (injection, withdrawal) in enumerate(sides)
    }
    return {row: level for row, level in demand.items() if level}


def _usual_demand(case: Case, figures: Figures, demand: Mapping[int, int]) -> tuple[int, str]:
    if case.previous and (levels := case.previous.resources.values()):
        before = min(
            sum(level.injection for level in levels), sum(level.withdrawal for level in levels)
        )
        return before, f"that of {case.previous.period}"
    return median_low(
        [demand[row] for row in figures.whole_days if row in demand] or [0]
    ), "its usual day"


def resources_are_of_a_plausible_size(case: Case, figures: Figures) -> Iterator[Doubt]:
    readings, most = figures.resources, case.limits.most_resource_mw
    energy = np.maximum(readings.injection, readings.withdrawal)
    level = readings.level(energy)
    beyond = level > most.units // 12
    if names := readings.named(beyond):
        rows = np.flatnonzero(beyond.any(axis=1)).tolist()
        dates = [figures.dates[row] for row in rows]
        yield Doubt(
            f"the readings of {format_names(names)} average up to {megawatts(int(level.max()))} {on_dates(dates)},"
            f" and no resource is above {figure(Fraction(most.units, MILLION))} MW",
            f"{_UNIT}; {REVISE}",
            names,
            dates,
            Money.total(figures.worth(row, total(energy[row] * beyond[row])) for row in rows),
            Rows(ids=names),
        )
