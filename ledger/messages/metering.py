"""Typed messages of rows, for publishers. The ledger itself reads rows as columns."""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import ClassVar, Literal

from msgspec import Struct

from ledger.messages.rows import METER_DATA, READINGS

ExactNumber = Decimal | int | str
RowMinutes = Literal[5, 15, 30, 60]


class Reading(Struct, frozen=True, omit_defaults=True):
    """A resource's net energy in one interval.

    Attributes:
        interval_end: The end of the interval, with a time zone, on the five-minute grid.
        mwh: Positive for injection and negative for withdrawal.
        minutes: The length of the row. The default is one interval.
    """

    resource: str
    interval_end: datetime
    mwh: ExactNumber
    minutes: RowMinutes | None = None


class MeterReading(Struct, frozen=True, omit_defaults=True):
    """One or both channels of a meter in one interval. Neither may be negative.

    Attributes:
        interval_end: The end of the interval, with a time zone, on the five-minute grid.
        minutes: The length of the row. The default is one interval.
        estimated: Whether the sender estimated the figures. An actual row replaces an estimate.
    """

    meter: str
    interval_end: datetime
    delivered_kwh: ExactNumber | None = None
    received_kwh: ExactNumber | None = None
    minutes: RowMinutes | None = None
    estimated: bool = False


class ReadingsRecorded(Struct, frozen=True):
    """Any number of resources' readings. A correction needs a higher `revision`."""

    TYPE: ClassVar[str] = READINGS.type
    rows: Sequence[Reading]
    revision: int = 0


class MeterDataRecorded(Struct, frozen=True):
    """Any number of meters' readings. A correction needs a higher `revision`."""

    TYPE: ClassVar[str] = METER_DATA.type
    rows: Sequence[MeterReading]
    revision: int = 0
