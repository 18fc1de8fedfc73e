"""Turns the calculation's indexes and millionths into the columns of a detail table."""

from collections.abc import Callable, Iterable
from datetime import date, datetime, time
from decimal import Decimal

import numpy as np
import polars as pl

from ledger.rules.arrays import BigInts
from ledger.rules.calendar import MANILA, SLOT_MINUTES
from ledger.rules.money import Quantity
from ledger.settlement.trading.market import Market

# Takes a participant and the member that is billed for it, and says whether its rows are wanted.
ParticipantFilter = Callable[[str, str], bool]

_DECIMAL_DIGITS = 38
FIGURE = pl.Decimal(_DECIMAL_DIGITS, Quantity.PLACES)
PRODUCT = pl.Decimal(_DECIMAL_DIGITS, 2 * Quantity.PLACES)
MANILA_TIME = pl.Datetime("ms", "Asia/Manila")
_MILLISECONDS_PER_SECOND = 1000
_MILLISECONDS_PER_SLOT = SLOT_MINUTES * 60 * _MILLISECONDS_PER_SECOND


def build_lookup(names: Iterable[str]) -> pl.Series:
    """Return names as a compact column to gather from. The index NOBODY (-1) gives null."""
    listed = list(names)
    return pl.Series([*listed, None], dtype=pl.Enum(sorted(set(listed))))


def to_wide_integers(values: BigInts) -> pl.Series:
    """Return an array as 128-bit integers, which hold any price and any price × MWh."""
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=pl.Int128)
    return pl.Series(values).cast(pl.Int128)


def to_decimals(units: pl.Series, dtype: pl.Decimal) -> pl.Series:
    """Return whole counts of a decimal type's smallest unit as that type, without rounding.

    Polars rounds a product to the scale of its finer factor. That is exact here, since the other
    factor is a whole number.
    """
    smallest_unit = pl.Series([Decimal(1).scaleb(-dtype.scale)], dtype=dtype)
    return units.cast(pl.Decimal(_DECIMAL_DIGITS, 0)) * smallest_unit


def to_interval_ends(day: date, slots: pl.Series) -> pl.Series:
    """Return the time at which each of a trading date's five-minute slots ends."""
    midnight = int(datetime.combine(day, time(), MANILA).timestamp()) * _MILLISECONDS_PER_SECOND
    milliseconds = (slots.cast(pl.Int64) + 1) * _MILLISECONDS_PER_SLOT + midnight
    return milliseconds.cast(MANILA_TIME)


class MarketLabels:
    """The ids of a market's owners and resources, as columns to gather from by registry index.

    Attributes:
        billed_to: For each owner, the member that is billed for it in the period.
        is_wanted: For each owner, whether its rows are wanted. The last item is for NOBODY.
    """

    def __init__(self, market: Market, period: str, includes: ParticipantFilter) -> None:
        """List the ids in the registry's order, and mark the owners that the filter includes."""
        registry = market.registry
        members = [market.members.billed_to(owner, period) for owner in registry.owners]
        self.owners = build_lookup(registry.owners)
        self.billed_to = build_lookup(members)
        self.resources = build_lookup(registry.resources)
        self.meters = build_lookup(registry.meters.column)
        is_owner_wanted = map(includes, registry.owners, members)
        # The index of NOBODY is -1, so it selects the extra item at the end.
        self.is_wanted = np.array([*is_owner_wanted, False])

    def identify(self, day: date, rows: pl.DataFrame) -> dict[str, pl.Series]:
        """Return the first columns of a detail table, from `owner`, `resource` and `slot`."""
        return {
            "participant": self.owners.gather(rows["owner"]),
            "billed_to": self.billed_to.gather(rows["owner"]),
            "resource": self.resources.gather(rows["resource"]),
            "interval_end": to_interval_ends(day, rows["slot"]),
        }
