"""The names under which the `lookup` table files events, so that no search scans the log.

A name is a short hash. It only says where to look, and the reader then compares the event itself.
Names are part of the store's format, and must never change.
"""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from hashlib import blake2b
from zlib import crc32

import msgspec

from ledger.domain.obligations import StartedClaim
from ledger.messages.facts import (
    ClaimFiled,
    CompensationApproved,
    ConsumptionRecorded,
    Fact,
    MessageRetracted,
    PaymentReceived,
    ResourcesObserved,
)
from ledger.messages.origin import Refusal
from ledger.rules.calendar import Interval, period_of
from ledger.store.records import Block, FactRecorded, MessagesReceived
from ledger.store.senders import stems_by_source

# These facts add to those before them, and have no key by which one replaces another.
_ADDITIVE_FACTS = {ConsumptionRecorded.TYPE, MessageRetracted.TYPE, ResourcesObserved.TYPE}
# Only events with these bodies can have a name.
NAMED = (MessagesReceived, FactRecorded, Block, StartedClaim, Refusal)
_SUFFIX_BITS = 15


def _short_hash(content: bytes) -> int:
    """Hash bytes to a lookup name of 47 bits."""
    return int.from_bytes(blake2b(content, digest_size=6).digest()) >> 1


def lookup_name(*parts: str) -> int:
    """Return the lookup name for some words, such as a fact's type and the parts of its key."""
    return _short_hash("\n".join(parts).encode())


def of_messages(source: str, ids: Iterable[str]) -> set[int]:
    """Return the lookup names of the batches that would hold these messages of a source.

    Ids that differ only in their last character share a name, so numbered messages need a tenth as
    many rows in the table.
    """
    return _of_id_stems({source: {id[:-1] for id in ids}})


def _of_id_stems(stems_of_source: dict[str, set[str]]) -> set[int]:
    """Return a lookup name for each stem, which is a message's id without its last character.

    A stem's last two bytes decide only the low bits of its name. Consecutive ids then have
    neighbouring names, so a commit writes few pages of the table.
    """
    names = set()
    for source, stems in stems_of_source.items():
        source_hash = crc32(source.encode("utf-8", "replace"))
        for stem in stems:
            encoded = stem.encode("utf-8", "replace")
            high_bits = crc32(encoded[:-2], source_hash)
            low_bits = crc32(encoded[-2:]) & (2**_SUFFIX_BITS - 1)
            names.add(high_bits << _SUFFIX_BITS | low_bits)
    return names


def of_refusal(refusal: Refusal) -> int:
    """Return the lookup name by which an identical refusal is found again."""
    return _short_hash(msgspec.msgpack.encode(refusal))


def of_key(fact: Fact) -> int:
    """Return the lookup name that all revisions of a fact share."""
    parts = [part.astimezone(UTC) if isinstance(part, datetime) else part for part in fact.key]
    return lookup_name(fact.TYPE, *map(str, parts))


def of_revisions(period: str = "") -> int:
    """Return the hash under which the lookup table lists a period's revised facts and rows.

    "Revised" means a revision above 0. With no period, the hash lists every revised fact, because
    some facts belong to no period. It lists no rows, which always have a period.
    """
    return _short_hash(f"revised {period}".encode())


def period_of_fact(fact: Fact) -> str:
    """Return the billing period that a fact is about, or "" if it names none."""
    first: Interval | None = getattr(fact, "first_interval", None)
    return period_of(first.trading_date) if first else getattr(fact, "period", "")


def is_keyed(recorded: FactRecorded) -> bool:
    """Return whether a fact has a key, by which a higher revision can replace it."""
    return recorded.type not in _ADDITIVE_FACTS


def of_event(stream: str, body: object) -> set[int]:
    """Return every name under which the lookup table files an event."""
    if isinstance(body, Block):
        return _of_block(stream, body)
    if isinstance(body, MessagesReceived):
        return _of_id_stems(stems_by_source(body.packed))
    if isinstance(body, FactRecorded) and is_keyed(body):
        return _of_fact(body.fact)
    if isinstance(body, StartedClaim):
        return {lookup_name("started", body.claim)}
    if isinstance(body, Refusal):
        return {of_refusal(body)}
    return set()


def _of_block(stream: str, block: Block) -> set[int]:
    """File a block of rows under its period's revisions, if any row has a revision above 0."""
    revision = block.columns.get("revision")
    if not revision or not (revision.base or revision.planes):
        return set()
    trading_date = date.fromisoformat(stream.partition("/")[2])
    return {of_revisions(period_of(trading_date))}


def _of_fact(fact: Fact) -> set[int]:
    """Return the index keys under which a fact is stored. Each is a lookup name, an integer.

    There is one for the fact's own key, and one for each group that is read together.
    """
    names = {of_key(fact)}
    if fact.revision:
        names |= {of_revisions(), of_revisions(period_of_fact(fact))}
    if isinstance(fact, PaymentReceived):  # a customer's payments are added up
        names.add(lookup_name("payer", fact.participant))
    if isinstance(fact, ClaimFiled | CompensationApproved):  # a claim may duplicate another
        names.add(lookup_name("subject", fact.claimant, fact.category, fact.period))
    if isinstance(fact, ClaimFiled):  # the claims of a period may overlap
        names.add(lookup_name("filed", fact.period))
    return names
