"""The events that tell a publisher what became of a record."""

from hashlib import sha256
from typing import ClassVar, Literal

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import Id
from ledger.messages.origin import Refusal

# A record with this Kafka header asks for an `OutcomeReported`, which repeats the header's value.
CORRELATION_HEADER = "wesm_correlation_id"

ReportedState = Literal["accepted", "refused", "held", "cancelled"]


class RecordRejected(Refusal, frozen=True):
    """A record that the ledger did not accept, with its bytes and the reason."""

    # These are added on publishing. A stored refusal lacks them, as its fingerprint depends on it.
    source: Id | None = None
    id: Id | None = None


class OutcomeReported(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What became of a record that had the header `wesm_correlation_id`."""

    TYPE: ClassVar[str] = "wesm.outcome.reported"
    correlation_id: str
    record_hash: str
    state: ReportedState
    source: Id | None = None
    id: Id | None = None
    diagnostics: list[Diagnostic] = []


def hash_record(value: bytes | None) -> str:
    """Return the hash that names a record in a report. An id will not do, as it can be reused."""
    return sha256(value or b"").hexdigest()
