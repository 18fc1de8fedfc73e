"""A utility's lump sum, split among its end-users by kWh (NSS 4.4.2, 5.2.2)."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from ledger.rules.arrays import Ints
from ledger.rules.calendar import period_of, shift
from ledger.rules.money import ZERO, Money, Quantity, split


def by_month(lump_sum: Money, kwh: Mapping[str, Quantity]) -> dict[str, Money]:
    """The first step: each month's part, by all customers' kWh in that month."""
    parts = split(lump_sum, kwh)
    return {month: parts.get(month, ZERO) for month in sorted(kwh)}


def credit_periods(months: list[str], received: date) -> dict[str, str]:
    """The n-th month of accumulation is credited in the n-th period after the one of receipt."""
    return {month: shift(period_of(received), n) for n, month in enumerate(sorted(months), 1)}


def by_customer(part: Money, kwh: Ints) -> Ints:
    """The second step: `split` on a column, in centavos. Customers come in order of id, which settles ties."""
    if not part:
        return np.zeros_like(kwh)
    weights = pl.Series(kwh).cast(pl.Int128)
    whole, exact = (pl.Series([n], dtype=pl.Int128) for n in (weights.sum(), part.units))
    exact = weights * exact
    shares = exact // whole
    remainders = exact - shares * whole
    credits: Ints = shares.cast(pl.Int64).to_numpy(writable=True)
    if spare := part.units - int(credits.sum()):
        least = remainders.top_k(spare).sort().head(1)
        above = (remainders > least).to_numpy()
        credits += above
        credits[
            np.flatnonzero((remainders == least).to_numpy())[: spare - np.count_nonzero(above)]
        ] += 1
    return credits
