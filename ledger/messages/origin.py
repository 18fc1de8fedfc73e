"""Where a record came from, and why one was refused."""

from typing import ClassVar, Self

from msgspec import Struct

from ledger.messages.codec import Topic

MAX_KEPT_BYTES = 32 * 2**20


class Origin(Struct, frozen=True, gc=False, omit_defaults=True):
    """A file and a line, or a Kafka partition (`wesm.metering/0`) and an offset."""

    place: str
    offset: int = 0
    topic: Topic | None = None  # set for Kafka alone

    def __str__(self) -> str:
        if self.topic is None:
            return f"{self.place} line {self.offset}" if self.offset else self.place
        topic, _, partition = self.place.rpartition("/")
        return f"topic {topic} partition {partition} offset {self.offset}"


class Refusal(Struct, frozen=True, omit_defaults=True):
    """A record that the ledger did not take, with its bytes and the reason."""

    TYPE: ClassVar[str] = "wesm.record.rejected"
    origin: Origin
    reason: str
    value: bytes | None = None
    attributes: dict[str, str] | None = None
    truncated: bool = False

    @classmethod
    def of(
        cls,
        origin: Origin,
        value: bytes | None,
        reason: str,
        attributes: dict[str, str] | None = None,
    ) -> Self:
        kept = value and value[:MAX_KEPT_BYTES]
        return cls(origin, reason, kept, attributes, kept != value)

    def __str__(self) -> str:
        return f"{self.origin}: {self.reason}"
