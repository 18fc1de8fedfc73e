"""What the user says about files: their rank, and whatever the files themselves leave open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, get_args

from ledger.errors import LedgerError

Notify = Callable[[str], None]
DateOrder = Literal["month-first", "day-first", "year-day-month"]
Mark = Literal["point", "comma"]
TotalsRows = Literal["skip", "keep"]
Unit = Literal["mwh", "kwh", "mw", "kw"]
Times = Literal["start", "end"]
Channel = Literal["delivered", "received"]
Direction = Literal["withdrawal", "injection"]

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
    """Each is a flag of `import`. Raises LedgerError for a value that the flag does not take."""

    revision: int = 0
    dates: DateOrder | None = None
    decimal: Mark | None = None
    totals: TotalsRows | None = None
    encoding: str | None = None
    sheet: str | None = None
    kind: str | None = None
    participant: str | None = None  # with `received`, the lump sum that a consumption table is for
    received: date | None = None
    minutes: int | None = None
    columns: Sequence[str] = ()  # each HEADER=NAME; with no name, the column is left unread
    unit: Unit | None = None
    times: Times | None = None
    loads: Sequence[
        str
    ] = ()  # ids or patterns of resources whose withdrawal is written as positive
    channel: Channel | None = None
    delivered: Direction | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.revision <= 2**62:
            raise LedgerError(f"--revision is {self.revision}; give a whole number from 0")
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *get_args(choices)):
                known = ", ".join(map(str, get_args(choices)))
                raise LedgerError(f"--{name} is {given!r:.60}; give one of {known}")
        for each in self.columns:
            if not each.rpartition("=")[0].strip():
                raise LedgerError(
                    f"--column is {each!r:.60}; give HEADER=NAME, such as 'Plant=resource'"
                )
