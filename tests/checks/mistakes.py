"""Everyday mistakes, each as a change to a clean month.

Day 0 is the 26th. L1, L3 and L5 are loads in Luzon, and L2, L4 and L6 are loads in the Visayas.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ALL = slice(None)
SOME_DAYS = slice(8, 12)
FROM_MID_MONTH = slice(15, None)


def scaled(name, factor, days=ALL):
    def spoil(month):
        month[name][days] *= factor

    return spoil


def swapped(a, b, days=ALL):
    def spoil(month):
        month[a][days], month[b][days] = month[b][days].copy(), month[a][days].copy()

    return spoil


def copied(source, to, days=ALL):
    def spoil(month):
        month[to][days] = month[source][days]

    return spoil


def stuck(month):
    month["L3"][SOME_DAYS] = month["L3"].mean()


def market_scaled(factor, days=ALL):
    def spoil(month):
        for energy in (month.mwh, month.flow, *month.contracts.values()):
            energy[days] *= factor

    return spoil


def flow_reversed(month):
    month.flow *= -1


def prices_scaled(factor, days=ALL, nodes=ALL):
    def spoil(month):
        for part in (month.price, month.loss, month.congestion):
            part[days, :, nodes] *= factor

    return spoil


def no_price_parts(month):
    month.loss[:] = month.congestion[:] = 0


def loss_sign(month):
    month.loss[..., 2] *= -1


def loss_inflated(month):
    """The node's price follows, so its parts still fit."""
    month.price[..., 2] += 9 * month.loss[..., 2]
    month.loss[..., 2] *= 10


def contract_scaled(month):
    month.contracts["BIG", "L1"] *= 10


def contract_dropped(month):
    del month.contracts["P1", "L2"]


def contract_cut_short(month):
    month.contracts["P1", "L2"][FROM_MID_MONTH] = 0


def _summed_every(values, slots):
    sums = np.zeros_like(values)
    sums[:, slots - 1 :: slots] = values.reshape(len(values), -1, slots).sum(axis=2)
    return sums


def readings_every(minutes, name):
    def spoil(month):
        month[name] = _summed_every(month[name], minutes // 5)
        month.reported[..., month.grid.names.index(name)] = month[name] != 0

    return spoil


def contract_every(minutes):
    def spoil(month):
        month.contracts["BIG", "L1"] = _summed_every(month.contracts["BIG", "L1"], minutes // 5)

    return spoil


class Mistake(NamedTuple):
    """A change to a clean month, with the check, code, subjects and dates of its finding."""

    spoil: Callable
    check: str
    code: str
    subjects: tuple[str, ...] = ()
    dates: tuple[str, str] | None = None


WHOLE_JUNE = ("2025-05-26", "2025-06-25")
THOSE_DAYS = ("2025-06-03", "2025-06-06")
SECOND_HALF = ("2025-06-10", "2025-06-25")

WITH_NO_PAST = {
    "wrong sign": Mistake(scaled("L3", -1), "load_injects", "new_load_injects", ("L3",)),
    "wrong sign for some days": Mistake(
        scaled("L3", -1, SOME_DAYS), "meter_sign", "sign_reversed", ("L3",), THOSE_DAYS
    ),
    "a plant's wrong sign": Mistake(
        scaled("P1", -1, SOME_DAYS), "meter_sign", "sign_reversed", ("P1",), THOSE_DAYS
    ),
    "kWh": Mistake(scaled("L3", 1000), "balance", "losses_too_low", ("L3",)),
    "doubled all month": Mistake(scaled("L3", 2), "balance", "losses_too_low", ("L3",)),
    "multiplier for a day": Mistake(
        scaled("L3", 10, slice(4, 5)),
        "meter_size",
        "load_spiked",
        ("L3",),
        ("2025-05-30", "2025-05-30"),
    ),
    "doubled for a day": Mistake(
        scaled("L3", 2, slice(4, 5)),
        "meter_size",
        "load_outside_range",
        ("L3",),
        ("2025-05-30", "2025-05-30"),
    ),
    "halved for some days": Mistake(
        scaled("L3", 0.5, SOME_DAYS), "meter_size", "load_outside_range", ("L3",), THOSE_DAYS
    ),
    "multiplier from mid-month": Mistake(
        scaled("L3", 2, FROM_MID_MONTH), "meter_size", "load_stepped", ("L3",), SECOND_HALF
    ),
    "halved from mid-month": Mistake(
        scaled("L3", 0.5, FROM_MID_MONTH), "meter_size", "load_stepped", ("L3",), SECOND_HALF
    ),
    "dead for days": Mistake(
        scaled("L3", 0, SOME_DAYS), "meter_dead", "load_reads_zero", ("L3",), THOSE_DAYS
    ),
    "dead all month": Mistake(
        scaled("L3", 0), "meter_dead", "load_reads_zero", ("L3",), WHOLE_JUNE
    ),
    "stuck": Mistake(stuck, "meter_stuck", "reading_stuck", ("L3",), THOSE_DAYS),
    "counted twice": Mistake(copied("L4", "L3"), "meter_twice", "readings_identical", ("L3", "L4")),
    "swapped from mid-month": Mistake(
        swapped("L3", "L5", FROM_MID_MONTH), "meters_swapped", "loads_swapped", ("L3", "L5")
    ),
    "market in kWh": Mistake(market_scaled(1000), "market_size", "market_size_implausible"),
    "market in MW for some days": Mistake(
        market_scaled(12, SOME_DAYS), "market_size", "market_size_changed", dates=THOSE_DAYS
    ),
    "flow reversed": Mistake(flow_reversed, "region_balance", "losses_too_high"),
    "prices per kWh": Mistake(prices_scaled(0.001), "price_size", "price_too_low"),
    "one node's prices per kWh": Mistake(
        prices_scaled(0.001, SOME_DAYS, 2), "price_size", "price_too_low", ("L3",)
    ),
    "prices in centavos": Mistake(
        prices_scaled(100, SOME_DAYS), "price_size", "price_too_high", dates=THOSE_DAYS
    ),
    "no price parts": Mistake(
        no_price_parts, "price_parts", "price_parts_missing", dates=WHOLE_JUNE
    ),
    "loss with the wrong sign": Mistake(loss_sign, "price_fit", "price_parts_misfit", ("L3",)),
    "contract too large": Mistake(
        contract_scaled, "contract_size", "contracts_exceed_load", ("L1",)
    ),
}
AGAINST_THE_LAST_PERIOD = {
    "wrong sign all month": Mistake(
        scaled("L3", -1), "meter_sign", "sign_reversed", ("L3",), WHOLE_JUNE
    ),
    "multiplier all month": Mistake(
        scaled("L3", 2), "meter_size", "load_stepped", ("L3",), WHOLE_JUNE
    ),
    "a tenth all month": Mistake(
        scaled("L3", 0.1), "meter_size", "load_collapsed", ("L3",), WHOLE_JUNE
    ),
    "swapped all month": Mistake(
        swapped("L3", "L5"), "meters_swapped", "loads_swapped", ("L3", "L5"), WHOLE_JUNE
    ),
    "market in MW": Mistake(
        market_scaled(12), "market_size", "market_size_changed", dates=WHOLE_JUNE
    ),
    "prices in centavos per kWh": Mistake(prices_scaled(0.1), "price_level", "price_level_changed"),
    "share of the rebates": Mistake(
        loss_inflated, "rebate_share", "rebate_share_changed", ("DU-L3",)
    ),
    "contract vanished": Mistake(
        contract_dropped, "contract_vanished", "contracts_not_declared", ("P1", "L2")
    ),
    "contract cut short": Mistake(
        contract_cut_short, "contract_break", "contract_interrupted", ("P1", "L2"), SECOND_HALF
    ),
}
CLEAN = {
    "ordinary": {},
    "hot": {"weather": 1.15},
    "cool": {"weather": 0.85},
    "outage": {"outage": True},
    "extreme prices": {"extremes": True},
    "all at once": {"weather": 1.15, "outage": True, "extremes": True},
}
