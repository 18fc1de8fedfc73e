"""Everyday mistakes, each as a change to a clean month. Day 0 is the 26th, and L1 to L6 are loads."""

import numpy as np

ALL, SOME_DAYS, FROM_MID_MONTH = slice(None), slice(8, 12), slice(15, None)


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


# Each with the check that must find it, and what its finding must name.
WITH_NO_PAST = {
    "wrong sign": (scaled("L3", -1), "load_injects", "L3"),
    "wrong sign for some days": (scaled("L3", -1, SOME_DAYS), "meter_sign", "L3"),
    "a plant's wrong sign": (scaled("P1", -1, SOME_DAYS), "meter_sign", "P1"),
    "kWh": (scaled("L3", 1000), "balance", "L3"),
    "doubled all month": (scaled("L3", 2), "balance", "L3"),
    "multiplier for a day": (scaled("L3", 10, slice(4, 5)), "meter_size", "L3"),
    "multiplier from mid-month": (scaled("L3", 2, FROM_MID_MONTH), "meter_size", "L3"),
    "dead for days": (scaled("L3", 0, SOME_DAYS), "meter_dead", "L3"),
    "dead all month": (scaled("L3", 0), "meter_dead", "L3"),
    "stuck": (stuck, "meter_stuck", "L3"),
    "counted twice": (copied("L4", "L3"), "meter_twice", "L4"),
    "swapped from mid-month": (swapped("L3", "L4", FROM_MID_MONTH), "meters_swapped", "L4"),
    "market in kWh": (market_scaled(1000), "market_size", "whole market"),
    "market in MW for some days": (
        market_scaled(12, SOME_DAYS),
        "market_size",
        "2025-06-03 to 2025-06-06",
    ),
    "flow reversed": (flow_reversed, "region_balance", "with its flows"),
    "prices per kWh": (prices_scaled(0.001), "price_size", "PHP/MWh"),
    "one node's prices per kWh": (prices_scaled(0.001, SOME_DAYS, 2), "price_size", "L3"),
    "prices in centavos": (prices_scaled(100, SOME_DAYS), "price_size", "2025-06-03 to 2025-06-06"),
    "no price parts": (no_price_parts, "price_parts", "2025-05-26 to 2025-06-25"),
    "loss with the wrong sign": (loss_sign, "price_fit", "L3"),
    "contract too large": (contract_scaled, "contract_size", "L1"),
}
AGAINST_THE_LAST_PERIOD = {
    "wrong sign all month": (scaled("L3", -1), "meter_sign", "L3"),
    "multiplier all month": (scaled("L3", 2), "meter_size", "L3"),
    "a tenth all month": (scaled("L3", 0.1), "meter_size", "L3"),
    "swapped all month": (swapped("L3", "L4"), "meters_swapped", "L4"),
    "market in MW": (market_scaled(12), "market_size", "that of 2025-05"),
    "prices in centavos per kWh": (prices_scaled(0.1), "price_level", "that of 2025-05"),
    "share of the rebates": (loss_inflated, "rebate_share", "DU-L3"),
    "contract vanished": (contract_dropped, "contract_vanished", "P1 to L2"),
    "contract cut short": (
        contract_cut_short,
        "contract_break",
        "P1 to L2 from 2025-06-10 to 2025-06-25",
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
