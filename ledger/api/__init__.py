"""The Python API. Each method returns what its command prints with `--format json`, as dicts and lists.

So there is one public shape for each result, and amounts are decimal strings, never floats.
"""

from ledger.api.auditing import Auditing
from ledger.api.reporting import Reporting
from ledger.api.settling import Settling


class Ledger(Settling, Reporting, Auditing):
    """A store, open until `close` or the end of a `with` block. Use it from one thread at a time."""
