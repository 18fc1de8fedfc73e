"""The stored forms of what the ledger was told. With the decisions, they make up the log."""

from datetime import date

from msgspec import Struct

from ledger.messages.codec import Topic, stored_decoder
from ledger.messages.facts import FACTS, Fact
from ledger.store.senders import Senders, unpack


class FactRecorded(Struct, frozen=True):
    receipt: int
    type: str
    data: bytes  # JSON, as the contract writes it

    @property
    def fact(self) -> Fact:
        fact: Fact = stored_decoder(FACTS[self.type]).decode(self.data)
        return fact


class Span(Struct, frozen=True, array_like=True):
    """A stretch of a batch's messages that came from one file or partition."""

    place: str
    topic: Topic | None
    count: int
    first_offset: int


class MessagesReceived(Struct, frozen=True):
    """A batch of messages, with receipt numbers from `first` on. Facts and rows name their receipt."""

    first: int
    spans: list[Span]
    repeats: dict[int, int]  # a repeat from Kafka, and the receipt that it repeats
    packed: bytes  # the senders, which a run seldom needs

    @property
    def senders(self) -> Senders:
        return unpack(self.packed)


class Column(Struct, frozen=True, array_like=True, gc=False):
    """Whole numbers as `base + scale × n`. With `gaps`, n is one higher, and zero means missing."""

    base: int
    scale: int
    gaps: bool
    planes: tuple[bytes, ...]  # each byte of n, lowest first, compressed


class Block(Struct, frozen=True, gc=False):
    """Interval rows of one kind and trading date."""

    count: int
    keys: bytes
    columns: dict[str, Column]


class MergedBlocks(Struct, frozen=True):
    """A snapshot: the rows of a stream's blocks, from version `first` up to its own."""

    first: int
    block: Block


class ConsumptionBlock(Struct, frozen=True):
    """End-users' kWh for one month, as Parquet: `customer`, `kwh` in millionths, and `line`."""

    receipt: int
    parquet: bytes


class HolidaysFixed(Struct, frozen=True):
    """A year's public holidays as a run used them, so that no library upgrade changes a replay."""

    year: int
    dates: list[date]
    estimated: list[date] | None = (
        None  # those that were not yet proclaimed; release 0.1.0 did not say
    )
    since: int = 0  # the cutoff of the first run that used this list


class OperatorActed(Struct, frozen=True):
    """An operator overrode one of the service's stops, or restored the store."""

    action: str
    detail: str
