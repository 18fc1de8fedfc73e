"""A period's statement."""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from ledger.messages.codec import ComputedPeriod, Date, Id, Period, to_wire
from ledger.rules.money import Money

TRADING_KINDS = ("energy", "line_rental", "price_differential", "export_adjustment")
REBATE_KINDS = ("rebate", "interest")
MEMBER_TRANSFER = "member_transfer"
COLUMNS = ("participant", "billed_to", "kind", "for_period", "claim", "original_member", "amount")


class LineKey(NamedTuple):
    """A statement has at most one line for each of these."""

    participant: str
    kind: str
    for_period: str
    claim: str = ""


class Line(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An amount that the market owes the participant or, if negative, that the participant owes."""

    participant: Id
    billed_to: Id
    kind: Id
    for_period: ComputedPeriod
    amount: Money
    claim: Id | None = None
    original_member: Id | None = None

    @property
    def key(self) -> LineKey:
        return LineKey(self.participant, self.kind, self.for_period, self.claim or "")


class PoolMovement(Struct, frozen=True):
    """What one period did to the retention pool."""

    opening: Money
    corrections: Money
    target: Money
    distributed: Money
    interest: Money
    closing: Money


class Seal(Struct, frozen=True, omit_defaults=True):
    """Binds a statement to the whole log up to `position`. All but `position` are hexadecimal."""

    position: int
    hash: str
    signature: str | None = None
    public_key: str | None = None

    def __str__(self) -> str:
        return f"{self.position}:{self.hash}"


class Statement(Struct, frozen=True, kw_only=True, omit_defaults=True):
    period: Period
    run: Literal["preliminary", "final"]
    date: Date | None = None
    surplus: Money
    pool: PoolMovement
    lines: list[Line]
    deferred: list[Line] = []  # credited to the rebate accounts, to be deducted after a release
    notes: list[str] = []
    seal: Seal | None = None

    def sealed_hash(self, chain: bytes) -> str:
        """The hash of this statement, less its seal, after the log's hash chain."""
        bare = msgspec.structs.replace(self, seal=None)
        return sha256(
            chain + msgspec.json.encode(bare, enc_hook=to_wire, order="sorted")
        ).hexdigest()


def totals(lines: Iterable[Line]) -> dict[str, Money]:
    """The total for each `billed_to`."""
    sums: dict[str, Money] = defaultdict(Money)
    for line in lines:
        sums[line.billed_to] += line.amount
    return dict(sorted(sums.items()))


def filter_statement(statement: Statement, participant: str) -> Statement:
    """Its own lines and those billed to it, with the pool. The notes are left out, since they name others."""
    lines, deferred = (
        [line for line in some if participant in (line.participant, line.billed_to)]
        for some in (statement.lines, statement.deferred)
    )
    return msgspec.structs.replace(statement, lines=lines, deferred=deferred, notes=[])
