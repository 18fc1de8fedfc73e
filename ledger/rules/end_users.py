"""A utility's lump sum, split among its end-users by kWh (NSS 4.4.2, 5.2.2)."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from ledger.rules.arrays import Ints
from ledger.rules.calendar import period_of, shift
from ledger.rules.money import ZERO, Money, Quantity, split


def split_by_month(lump_sum: Money, kwh: Mapping[str, Quantity]) -> dict[str, Money]:
    """Split a lump sum among the months in which it accumulated, by all customers' kWh in each."""
    parts = split(lump_sum, kwh)
    return {month: parts.get(month, ZERO) for month in sorted(kwh)}


def credit_periods(months: list[str], received: date) -> dict[str, str]:
    """Map each month of accumulation to the billing period in which its part is credited.

    The first month is credited in the period after the lump sum is received, and so on in order.
    """
    period_received = period_of(received)
    return {
        month: shift(period_received, number)
        for number, month in enumerate(sorted(months), start=1)
    }


def split_by_customer(part: Money, kwh: Ints) -> Ints:
    """Split one month's part among customers by their kWh, and return their credits in centavos.

    This is `money.split` for millions of customers: shares are rounded down, and the centavos left
    over go to the largest remainders. Among equal remainders, the earlier customers get them.
    """
    if not part:
        return np.zeros_like(kwh)
    # Polars has the 128-bit integers that the products need. NumPy does not.
    weights = pl.Series(kwh).cast(pl.Int128)
    total_weight = pl.Series([weights.sum()], dtype=pl.Int128)
    products = weights * pl.Series([part.units], dtype=pl.Int128)
    shares = products // total_weight
    remainders = products - shares * total_weight
    credits: Ints = shares.cast(pl.Int64).to_numpy(writable=True)
    centavos_left = part.units - int(credits.sum())
    if centavos_left:
        smallest_winning_remainder = remainders.top_k(centavos_left).sort().head(1)
        clear_winners = np.flatnonzero((remainders > smallest_winning_remainder).to_numpy())
        on_the_edge = np.flatnonzero((remainders == smallest_winning_remainder).to_numpy())
        credits[clear_winners] += 1
        credits[on_the_edge[: centavos_left - len(clear_winners)]] += 1
    return credits
