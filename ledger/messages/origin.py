"""A raw record, where it came from, and why it was refused."""

from typing import ClassVar, Self

from msgspec import Struct

from ledger.diagnostics import Diagnostic, as_diagnostic
from ledger.messages.codec import Topic

MAX_KEPT_BYTES = 32 * 2**20


class Origin(Struct, frozen=True, gc=False, omit_defaults=True):
    """A file and a line, or a Kafka partition (`wesm.metering/0`) and an offset."""

    place: str
    offset: int = 0
    topic: Topic | None = None  # None unless the record came from Kafka

    def __str__(self) -> str:
        if self.topic is None:
            return f"{self.place} line {self.offset}" if self.offset else self.place
        topic, _, partition = self.place.rpartition("/")
        return f"topic {topic} partition {partition} offset {self.offset}"


class Record(Struct, gc=False):
    """A line of a file or a Kafka record, exactly as it arrived."""

    value: bytes | None
    origin: Origin
    # In the binary mode of CloudEvents, these are the `ce_` headers without that prefix.
    attributes: dict[str, str] | None = None


class Refusal(Struct, frozen=True, omit_defaults=True):
    """A record that the ledger did not accept, with its bytes and the reason."""

    TYPE: ClassVar[str] = "wesm.record.rejected"
    origin: Origin
    reason: str  # the diagnostic as one line of text
    value: bytes | None = None
    attributes: dict[str, str] | None = None
    truncated: bool = False
    diagnostic: Diagnostic | None = None  # releases up to 0.2.0 stored only the reason

    @classmethod
    def of(
        cls,
        origin: Origin,
        value: bytes | None,
        problem: Diagnostic,
        attributes: dict[str, str] | None = None,
    ) -> Self:
        """Refuse a record, keeping at most `MAX_KEPT_BYTES` of it. A table has no `value`."""
        kept = value and value[:MAX_KEPT_BYTES]
        return cls(origin, str(problem), kept, attributes, kept != value, problem)

    @property
    def problem(self) -> Diagnostic:
        """Return why the record was refused. An old refusal has only a text, which is wrapped."""
        return self.diagnostic or as_diagnostic(self.reason)

    def __str__(self) -> str:
        return f"{self.origin}: {self.reason}"
