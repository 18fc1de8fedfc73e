"""The bodies of the events that record the ledger's input. The decisions are in `domain`."""

from datetime import date

from msgspec import Struct

from ledger.messages.codec import Topic, stored_decoder
from ledger.messages.facts import FACTS, Fact
from ledger.store.senders import Senders, unpack


class FactRecorded(Struct, frozen=True):
    """An accepted fact, with the receipt number of its message."""

    receipt: int
    type: str
    data: bytes  # JSON, as the contract writes it

    @property
    def fact(self) -> Fact:
        """Decode the fact from its JSON."""
        fact: Fact = stored_decoder(FACTS[self.type]).decode(self.data)
        return fact


class OriginSpan(Struct, frozen=True, array_like=True):
    """Consecutive messages of a batch that came from one file or partition."""

    place: str
    topic: Topic | None
    count: int
    first_offset: int


class MessagesReceived(Struct, frozen=True):
    """A batch of accepted messages, with receipt numbers from `first` on."""

    first: int
    spans: list[OriginSpan]
    repeats: dict[int, int]  # from a repeated message's number to that of its original
    packed: bytes  # the senders, which a run seldom needs

    @property
    def senders(self) -> Senders:
        """Unpack the source, id, topic, digest and offset of each message."""
        return unpack(self.packed)


class PackedColumn(Struct, frozen=True, array_like=True, gc=False):
    """Whole numbers as `base + scale × n`. With `gaps`, n is one higher, and 0 means missing."""

    base: int
    scale: int
    gaps: bool
    planes: tuple[bytes, ...]  # each byte of n, lowest first, compressed


class Block(Struct, frozen=True, gc=False):
    """Interval rows of one kind and trading date."""

    count: int
    keys: bytes
    columns: dict[str, PackedColumn]


class MergedBlocks(Struct, frozen=True):
    """A snapshot: the rows of a stream's blocks, from version `first` up to its own."""

    first: int
    block: Block


class ConsumptionBlock(Struct, frozen=True):
    """End-users' kWh for one month, as Parquet: `customer`, `kwh` in millionths, and `line`."""

    receipt: int
    parquet: bytes


class HolidaysFixed(Struct, frozen=True):
    """A year's public holidays as a run used them, so that a library upgrade changes no replay."""

    year: int
    dates: list[date]
    # These dates were not yet proclaimed. Release 0.1.0 did not record them.
    estimated: list[date] | None = None
    since: int = 0  # the cutoff of the first run that used this list


class OperatorActed(Struct, frozen=True):
    """An operator resumed the service after a halt, retried a refusal, or restored the store."""

    action: str
    detail: str
