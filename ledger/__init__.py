"""A settlement ledger for the Philippine Wholesale Electricity Spot Market.

The Python API is the names in `__all__`. Every other module is internal and may change.
"""

from typing import TYPE_CHECKING

from ledger.errors import Held, LedgerError

if TYPE_CHECKING:
    from ledger.api import Ledger

__all__ = ["Held", "Ledger", "LedgerError"]


def __getattr__(name: str) -> object:
    """Import `Ledger` on first use, so that `wesm-ledger --help` does not load the product."""
    if name == "Ledger":
        from ledger.api import Ledger

        return Ledger
    raise AttributeError(f"module 'ledger' has no attribute {name!r}")
