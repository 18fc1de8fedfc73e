"""The options of `import`: how files rank, and whatever the files themselves leave open."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, get_args

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

DateOrder = Literal["month-first", "day-first", "year-day-month"]
Mark = Literal["point", "comma"]
TotalsRows = Literal["skip", "keep"]
Unit = Literal["mwh", "kwh", "mw", "kw"]
Times = Literal["start", "end"]
Channel = Literal["delivered", "received"]
Direction = Literal["withdrawal", "injection"]

MAX_REVISION = 2**62

_CHOICES = {
    "dates": DateOrder,
    "decimal": Mark,
    "totals": TotalsRows,
    "minutes": Literal[5, 15, 30, 60],
    "unit": Unit,
    "times": Times,
    "channel": Channel,
    "delivered": Direction,
}


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `import`. A value that its flag does not accept raises LedgerError.

    Attributes:
        participant: With `received`, names the lump sum that a consumption table is for.
        columns: Each is HEADER=NAME. With no NAME, the column is skipped.
        loads: Ids or patterns of the resources whose withdrawal is written as positive.
        strict: Whether to refuse a table with a non-empty column that is neither read nor skipped.
    """

    revision: int = 0
    dates: DateOrder | None = None
    decimal: Mark | None = None
    totals: TotalsRows | None = None
    encoding: str | None = None
    sheet: str | None = None
    kind: str | None = None
    participant: str | None = None
    received: date | None = None
    minutes: int | None = None
    columns: Sequence[str] = ()
    unit: Unit | None = None
    times: Times | None = None
    loads: Sequence[str] = ()
    channel: Channel | None = None
    delivered: Direction | None = None
    strict: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.revision <= MAX_REVISION:
            raise _invalid_option("revision", self.revision, "give a whole number from 0")
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in (None, *get_args(choices)):
                allowed = ", ".join(map(str, get_args(choices)))
                raise _invalid_option(name, value, f"give one of {allowed}")
        for renaming in self.columns:
            if not renaming.rpartition("=")[0].strip():
                hint = "give HEADER=NAME, such as 'Plant=resource'"
                raise _invalid_option("column", renaming, hint)


def _invalid_option(name: str, value: object, hint: str) -> LedgerError:
    message = f"--{name} cannot be {value!r:.60}"
    return LedgerError(Diagnostic("invalid_option", message, hint=hint, values={"option": name}))


def column_flag(header: str, name: str = "") -> str:
    """Return the `--column` flag that reads a column as `name`, or skips it, quoted for a shell."""
    argument = f"{' '.join(header.split())}={name}"
    return "--column '{}'".format(argument.replace("'", "'\\''"))
