"""The names under which the `lookup` table files events, so that none is found by reading through history.

A name is a short hash. It only says where to look: whoever looks compares the event itself.
"""

from collections.abc import Hashable, Iterable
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

# Facts that add to those before them, and have no key by which one replaces another.
_ADDITIVE = {ConsumptionRecorded.TYPE, MessageRetracted.TYPE, ResourcesObserved.TYPE}
NAMED = (
    MessagesReceived,
    FactRecorded,
    Block,
    StartedClaim,
    Refusal,
)  # the bodies that can have a name


def _hashed(content: bytes) -> int:
    return int.from_bytes(blake2b(content, digest_size=6).digest()) >> 1


def of_messages(source: str, ids: Iterable[str]) -> set[int]:
    """Ids that differ only in their last character share a name, so numbered messages need a tenth of the rows.

    Those that differ only in their last three have neighbouring names, so a commit writes few pages.
    """
    return _of_stems({source: {id[:-1] for id in ids}})


def _of_stems(by_source: dict[str, set[str]]) -> set[int]:
    found = set()
    for source, stems in by_source.items():
        start = crc32(source.encode("utf-8", "replace"))
        for stem in stems:
            letters = stem.encode("utf-8", "replace")
            found.add(crc32(letters[:-2], start) << 15 | crc32(letters[-2:]) & 0x7FFF)
    return found


def of_refusal(refusal: Refusal) -> int:
    return _hashed(msgspec.msgpack.encode(refusal))


def lookup_name(*parts: str) -> int:
    """A fact's type and then its key, or a word for some other grouping and then what its events share."""
    return _hashed("\n".join(parts).encode())


def of_key(fact: Fact) -> int:
    """The same for all revisions of a fact."""

    def spelt(part: Hashable) -> str:
        return str(part.astimezone(UTC) if isinstance(part, datetime) else part)

    return lookup_name(fact.TYPE, *map(spelt, fact.key))


def of_revisions(period: str = "") -> int:
    """Facts and rows above revision 0 that are about a period or, without one, all such facts."""
    return _hashed(f"revised {period}".encode())


def period_of_fact(fact: Fact) -> str:
    """The period that a fact is about, if it names one."""
    first: Interval | None = getattr(fact, "first_interval", None)
    return period_of(first.trading_date) if first else getattr(fact, "period", "")


def is_keyed(recorded: FactRecorded) -> bool:
    return recorded.type not in _ADDITIVE


def _of_groups(fact: Fact) -> set[int]:
    """A claim is held against others like it, and a customer's payments are added up."""
    if isinstance(fact, PaymentReceived):
        return {lookup_name("payer", fact.participant)}
    if isinstance(fact, ClaimFiled | CompensationApproved):
        subject = lookup_name("subject", fact.claimant, fact.category, fact.period)
        return (
            {subject, lookup_name("filed", fact.period)}
            if isinstance(fact, ClaimFiled)
            else {subject}
        )
    return set()


def of_event(stream: str, body: object) -> set[int]:
    if isinstance(body, Block):
        revision = body.columns.get("revision")
        if revision and (revision.base or revision.planes):
            return {of_revisions(period_of(date.fromisoformat(stream.partition("/")[2])))}
    elif isinstance(body, MessagesReceived):
        return _of_stems(stems_by_source(body.packed))
    elif isinstance(body, FactRecorded) and is_keyed(body):
        fact = body.fact
        revised = {of_revisions(), of_revisions(period_of_fact(fact))} if fact.revision else set()
        return {of_key(fact), *revised, *_of_groups(fact)}
    elif isinstance(body, StartedClaim):
        return {lookup_name("started", body.claim)}
    elif isinstance(body, Refusal):
        return {of_refusal(body)}
    return set()
