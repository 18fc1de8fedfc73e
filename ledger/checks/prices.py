"""Checks of the prices, and of the charges by which the surplus is shared."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from statistics import median, median_low

import numpy as np

from ledger.checks.case import REVISE, Case, Doubt, Rows
from ledger.checks.figures import Figures, total
from ledger.checks.wording import figure, millionths, on_dates, times
from ledger.domain.review import DayTotals, PeriodProfile
from ledger.messages.rows import PRICES
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.money import ZERO, Money, Quantity, pesos
from ledger.settlement.trading.problems import format_names

_UNIT = f"prices are in PHP/MWh, not in PHP/kWh or centavos; {REVISE}"
_LEAST_SHARE = Fraction(1, 100)  # a smaller change in a share of the rebates is not worth a finding


def _of_nodes(figures: Figures, where: Mask, text: str, remedy: str, error: Ints) -> Doubt:
    """`error` is what each resource's price may be off by, on each day."""
    readings, rows = figures.resources, np.flatnonzero(where.any(axis=1)).tolist()
    names = readings.named(where)
    dates, energy = [figures.dates[row] for row in rows], readings.injection + readings.withdrawal
    stake = pesos(total(energy[where].astype(object) * np.abs(error[where])))
    return Doubt(
        f"the prices of {format_names(names)} {on_dates(dates)} {text}",
        remedy,
        names,
        dates,
        stake,
        Rows(PRICES, names),
    )


def prices_are_of_a_plausible_size(case: Case, figures: Figures) -> Iterator[Doubt]:
    least, most = case.limits.least_price.units, case.limits.most_price.units
    priced, size, largest = (
        np.array([getattr(day.prices, name) for day in figures.days])
        for name in ("priced", "mean_size", "largest")
    )
    low = (priced > 0) & (size < least)
    # One node may sit at zero for an hour, or be out of use.
    most_nodes = 2 * low.sum(axis=1, keepdims=True) > (priced > 0).sum(axis=1, keepdims=True)
    all_day = (2 * priced * figures.step >= SLOTS) & (figures.resources.active > 0)
    if (low := low & (most_nodes | all_day)).any():
        mean = total(size[low]) // int(low.sum())
        text = (
            f"average {millionths(mean, 2)} PHP/MWh, and under {millionths(least)} is implausible"
        )
        yield _of_nodes(figures, low, text, _UNIT, 999 * figures.mean_price)
    if (high := largest > most).any():
        text = f"reach {millionths(int(largest.max()))} PHP/MWh, and over {millionths(most)} is implausible"
        yield _of_nodes(figures, high, text, _UNIT, figures.mean_price)


def prices_keep_their_level(case: Case, figures: Figures) -> Iterator[Doubt]:
    """The median day is compared, which spikes do not move."""
    if case.previous and (now := _median_price(figures.totals)) > 0 < (
        before := _median_price(case.previous.days)
    ):
        factor = case.limits.price_change_factor.exact
        if not before / factor <= now <= before * factor:
            dates = [day.date for day in figures.totals if day.load_weighted_price]
            yield Doubt(
                f"the median day's price {on_dates(dates)} is {millionths(now, 2)} PHP/MWh, {times(now, before)}"
                f" that of {case.previous.period}",
                _UNIT,
                dates=dates,
                pesos=pesos(abs(now - before) * sum(figures.withdrawal)),
                behind=Rows(PRICES),
            )


def _median_price(days: list[DayTotals]) -> int:
    return median_low(
        [day.load_weighted_price.units for day in days if day.load_weighted_price] or [0]
    )


def prices_have_parts(case: Case, figures: Figures) -> Iterator[Doubt]:
    if dates := [day.date for day in figures.days if day.prices.lack_parts]:
        priced = sum(bool(day.prices.priced.any()) for day in figures.days)
        yield Doubt(
            f"no price has a loss or congestion part {on_dates(dates)}, so those days earn no share of the rebates",
            f"give `loss` and `congestion` with each price; {REVISE}",
            dates=dates,
            pesos=Money(abs(case.surplus.amount.units) * len(dates) // priced)
            if case.surplus
            else None,
            behind=Rows(PRICES),
        )


def price_parts_fit(case: Case, figures: Figures) -> Iterator[Doubt]:
    """Under the flag OK, price less loss and congestion is the same at all of a region's nodes."""
    misfits = np.array([day.prices.misfits for day in figures.days])
    if misfits.any():
        size = np.array([day.prices.misfit_size for day in figures.days])
        priced = np.array([day.prices.priced for day in figures.days])
        yield _of_nodes(
            figures,
            misfits > 0,
            f"are flagged OK, but in {total(misfits):,} rows the price less loss and congestion is not that of the"
            f" region's other nodes, by up to {millionths(int(size.max()), 2)} PHP/MWh",
            f"check the price, the parts' signs and units, the flag and the resource's region; {REVISE}",
            size * misfits // np.maximum(priced, 1),
        )


def surplus_has_recipients(case: Case) -> Iterator[Doubt]:
    if (surplus := case.surplus) and surplus.amount > ZERO and not any(surplus.lrcc.values()):
        yield Doubt(
            f"{case.period} has a surplus and nobody has any LRCC, so the pool would keep it all",
            "send the upstream surplus again with its `lrcc`, or the prices with their `loss` and `congestion`",
            dates=case.dates,
            pesos=surplus.amount,
            behind=case.behind_surplus(Rows(PRICES)),
        )


def rebate_shares_follow_energy(case: Case) -> Iterator[Doubt]:
    """One participant's LRCC moves with the others', unless its energy moved or its node was congested."""
    now, before = case.profile, case.previous
    if not (before and any(now.lrcc.values()) and any(before.lrcc.values())):
        return
    shares, earlier = _shares(now.lrcc), _shares(before.lrcc)
    names = {*shares, *earlier} - {*now.congested, *before.congested}
    if case.figures:  # a seller's or a battery's LRCC follows the prices of a few hours
        names -= case.figures.injecting
    steady = sorted(name for name in names if _has_steady_energy(name, now, before))
    growth = {
        name: shares.get(name, Fraction(0)) / earlier[name] for name in steady if name in earlier
    }
    factor = case.limits.share_change_factor.exact
    regions = case.figures.regions_of if case.figures else {}
    for name in steady:
        share, was = shares.get(name, Fraction(0)), earlier.get(name, Fraction(0))
        if abs(share - was) < min(_LEAST_SHARE, Fraction(1, 2 * len(earlier))):
            continue
        everyone = {
            other: ratio for other, ratio in growth.items() if other != name or len(growth) > 2
        }
        nearby = {
            other: everyone[other]
            for other in everyone
            if other != name and regions.get(other) == regions.get(name)
        }
        # A whole region's shares move together when it is congested.
        groups = [everyone, nearby] if regions and nearby else [everyone]
        if everyone and all(_departs(share, was, peers.values(), factor) for peers in groups):
            yield Doubt(
                f"{name}'s share of the rebates goes from {figure(100 * was)} % in {before.period} to"
                f" {figure(100 * share)} % in {case.period}, and its energy does not follow",
                "check its LRCC: the upstream figure, or its nodes' loss and congestion and who pays line rental",
                [name],
                case.dates,
                Money.rounded(abs((share - was) * (now.surplus or ZERO).exact)),
                case.behind_surplus(Rows(PRICES, case.resources_of(name))),
            )


def _departs(share: Fraction, was: Fraction, growth: Iterable[Fraction], factor: Fraction) -> bool:
    expected = was * median(growth)
    return share != expected and not expected / factor < share < expected * factor


def _shares(lrcc: dict[str, Money]) -> dict[str, Fraction]:
    whole = Money.total(lrcc.values()).units
    return {name: Fraction(amount.units, whole) for name, amount in lrcc.items() if amount}


def _has_steady_energy(name: str, now: PeriodProfile, before: PeriodProfile) -> bool:
    if not (now.withdrawal and before.withdrawal):
        return name in now.lrcc and name in before.lrcc
    mwh, was = (profile.withdrawal.get(name, Quantity()).units for profile in (now, before))
    return 2 * was <= 3 * mwh and 2 * mwh <= 3 * was
