"""A market under review, whose June has three findings about loads."""

from ledger.store.log import Log
from tests.checks.month import JUNE, MAY, Grid, Month, settle_final

SOME_DAYS = slice(8, 14)


def spoil_three_loads(month):
    """Make L1 read zero, L3 double and L5 stick. A plant follows, so the market still balances."""
    before = sum(month[name] for name in ("L1", "L3", "L5"))
    month["L1"][SOME_DAYS] = 0
    month["L3"][15:] *= 2
    month["L5"][SOME_DAYS] = month["L5"].mean()
    month["BIG"] -= 1.025 * (sum(month[name] for name in ("L1", "L3", "L5")) - before)
    month.contracts.pop(("BIG", "L1"))


def fill(db):
    """Settle a clean May, and send June's data."""
    grid = Grid()
    with Log.open(db, create=True) as log:
        grid.open(log, MAY, review="findings")
        may = Month(grid, MAY)
        may.contracts.pop(("BIG", "L1"))
        may.send(log)
        settle_final(log, MAY)
        june = Month(grid, JUNE)
        spoil_three_loads(june)
        june.send(log)
    return db
