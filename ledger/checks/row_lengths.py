"""Tells rows that cover 15, 30 or 60 minutes, in a five-minute market, though they do not say so."""

import numpy as np

from ledger.messages.rows import CONTRACTS
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.settlement.trading.trading_day import TradingDay

_LENGTHS = (15, 30, 60)
_NO_CHANCE = 4  # so many rows do not all end on the quarter by chance
_ENDS = 5 * (np.arange(SLOTS) + 1)  # each slot's, in minutes


def reading_minutes(day: TradingDay, active: Ints, priced: Ints) -> Ints:
    """By resource, or zero. Fewer rows count if they are all that there is, and the prices are not so sparse."""
    minutes = np.zeros(day.width, np.int64)
    sparse = np.flatnonzero((active > 0) & (3 * active <= SLOTS))
    if day.step == 1 and len(sparse):
        metered = day.metered[:, sparse]
        given = (day.mwh[:, sparse] != 0) & metered
        count = given.sum(axis=0)
        alone = (count > 0) & (metered.sum(axis=0) == count) & (priced[sparse] >= 3 * count)
        for length in _LENGTHS:
            on_its_grid = ~given[_ENDS % length != 0].any(axis=0)
            minutes[sparse[on_its_grid & ((count >= _NO_CHANCE) | alone)]] = length
    return minutes


def price_minutes(day: TradingDay, active: Ints, priced: Ints) -> Ints:
    """By resource, or zero. They count where the readings are not so sparse."""
    minutes = np.zeros(day.width, np.int64)
    sparse = np.flatnonzero((priced > 0) & (2 * priced < active))
    for length in _LENGTHS if day.step == 1 and len(sparse) else ():
        minutes[sparse[~day.prices.present[_ENDS % length != 0][:, sparse].any(axis=0)]] = length
    return minutes


def contract_minutes(day: TradingDay) -> dict[tuple[str, str], int]:
    """By seller and buyer. Fewer rows count if they end on the hour, and are over twice the buyer's load then."""
    declared, found = day.contracts.declared, {}
    if day.step > 1:
        return {}
    given = declared.mwh != 0
    counts = np.bincount(
        declared.key if given.all() else declared.key[given], minlength=len(declared.keys)
    )
    on_the_quarter = (counts > 0) & (3 * counts <= SLOTS)
    if on_the_quarter.any():
        on_the_quarter[declared.key[given & (_ENDS % _LENGTHS[0] != 0).take(declared.slot)]] = False
    for key in np.flatnonzero(on_the_quarter).tolist():
        ends = _ENDS[declared.slot[given & (declared.key == key)]]
        minutes = max(length for length in _LENGTHS if not (ends % length).any())
        regular = len(ends) >= _NO_CHANCE and np.ptp(ends) < 2 * minutes * len(ends)
        if regular or (minutes == _LENGTHS[-1] and _exceeds_the_load(day, key)):
            seller, buyer, participant, _ = CONTRACTS.ids_in(declared.keys[key])
            found[seller, buyer or participant] = minutes
    return found


def _exceeds_the_load(day: TradingDay, key: int) -> bool:
    bought = taken = 0
    for part in day.parts:
        contracts = part.stretch.contracts.only(part.stretch.contracts.key == key)
        bought += int(contracts.mwh.sum())
        taken += int(contracts.at(part.stretch.withdrawal, contracts.buyer).sum())
    return 0 < 2 * taken < bought
