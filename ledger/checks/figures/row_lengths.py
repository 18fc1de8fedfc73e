"""Detect rows that cover 15, 30 or 60 minutes in a five-minute market, but do not say so."""

import numpy as np

from ledger.checks.figures.tables import true_indexes
from ledger.messages.rows import CONTRACTS
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES, SLOTS
from ledger.settlement.trading.trading_day import TradingDay

_QUARTER_HOUR = 15
_HOUR = 60
_LONG_ROW_MINUTES = (_QUARTER_HOUR, 30, _HOUR)
_SLOTS_PER_QUARTER_HOUR = _QUARTER_HOUR // SLOT_MINUTES
# A day has no more long rows than it has quarter hours.
_MAX_LONG_ROWS = SLOTS // _SLOTS_PER_QUARTER_HOUR
# Four five-minute rows all end on a quarter hour by chance only once in 81 times.
_MIN_ROWS_FOR_PATTERN = 4
# The minute of the day at which each slot ends.
_SLOT_ENDS = SLOT_MINUTES * (np.arange(SLOTS) + 1)


def detect_reading_minutes(day: TradingDay, active: Ints, priced: Ints) -> Ints:
    """Return for each resource how many minutes its readings seem to cover, or zero if five.

    `active` and `priced` count each resource's non-zero readings and its prices. Readings seem long
    if those that are not zero all end on a coarser grid. Even one reading is enough, if the
    resource has no others and its prices come at least three times as often.
    """
    minutes = np.zeros(day.width, np.int64)
    sparse = np.flatnonzero((active > 0) & (active <= _MAX_LONG_ROWS))
    if day.step > 1 or not len(sparse):
        return minutes
    metered = day.metered[:, sparse]
    non_zero = (day.mwh[:, sparse] != 0) & metered
    count = non_zero.sum(axis=0)
    has_no_other_readings = (count > 0) & (metered.sum(axis=0) == count)
    has_denser_prices = priced[sparse] >= _SLOTS_PER_QUARTER_HOUR * count
    is_convincing = (count >= _MIN_ROWS_FOR_PATTERN) | (has_no_other_readings & has_denser_prices)
    for length in _LONG_ROW_MINUTES:
        has_reading_off_grid = non_zero[_SLOT_ENDS % length != 0].any(axis=0)
        minutes[sparse[is_convincing & ~has_reading_off_grid]] = length
    return minutes


def detect_price_minutes(day: TradingDay, active: Ints, priced: Ints) -> Ints:
    """Return for each resource how many minutes its prices seem to cover, or zero if five.

    `active` and `priced` count each resource's non-zero readings and its prices. Prices seem long
    if they all end on a coarser grid, and there are fewer than half as many as readings.
    """
    minutes = np.zeros(day.width, np.int64)
    sparse = np.flatnonzero((priced > 0) & (2 * priced < active))
    if day.step > 1 or not len(sparse):
        return minutes
    present = day.prices.present[:, sparse]
    for length in _LONG_ROW_MINUTES:
        has_price_off_grid = present[_SLOT_ENDS % length != 0].any(axis=0)
        minutes[sparse[~has_price_off_grid]] = length
    return minutes


def detect_contract_minutes(day: TradingDay) -> dict[tuple[str, str], int]:
    """Return the contracts whose rows seem longer than five minutes, by seller and buyer.

    Rows seem long if they fill a coarser grid for a while. A few rows on the hour are enough, if
    they are for more than twice what the buyer withdraws in those five minutes.
    """
    if day.step > 1:
        return {}
    declared = day.contracts.declared
    found = {}
    for key in _find_contracts_on_quarter_hours(day):
        ends = _SLOT_ENDS[declared.slot[(declared.mwh != 0) & (declared.key == key)]]
        minutes = max(length for length in _LONG_ROW_MINUTES if not (ends % length).any())
        fills_half_its_span = np.ptp(ends) < 2 * minutes * len(ends)
        is_regular = len(ends) >= _MIN_ROWS_FOR_PATTERN and fills_half_its_span
        if is_regular or (minutes == _HOUR and _is_over_twice_the_load(day, key)):
            seller, buyer, participant, _ = CONTRACTS.ids_in(declared.keys[key])
            found[seller, buyer or participant] = minutes
    return found


def _find_contracts_on_quarter_hours(day: TradingDay) -> list[int]:
    """Return the key numbers of the contracts whose non-zero rows all end on a quarter hour."""
    declared = day.contracts.declared
    non_zero = declared.mwh != 0
    keys_of_non_zero = declared.key if non_zero.all() else declared.key[non_zero]
    counts = np.bincount(keys_of_non_zero, minlength=len(declared.keys))
    candidates = (counts > 0) & (counts <= _MAX_LONG_ROWS)
    if candidates.any():
        is_off_grid = (_SLOT_ENDS % _QUARTER_HOUR != 0).take(declared.slot)
        candidates[declared.key[non_zero & is_off_grid]] = False
    return true_indexes(candidates)


def _is_over_twice_the_load(day: TradingDay, key: int) -> bool:
    """Return whether a contract is for over twice its buyer's withdrawal in the same intervals."""
    bought = 0
    withdrawn = 0
    for part in day.parts:
        intervals = part.intervals
        contracts = intervals.contracts.only(intervals.contracts.key == key)
        bought += int(contracts.mwh.sum())
        withdrawn += int(contracts.at(intervals.withdrawal, contracts.buyer).sum())
    return 0 < 2 * withdrawn < bought
