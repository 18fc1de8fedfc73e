"""A period's statement."""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from ledger.messages.codec import ComputedPeriod, Date, Id, Period, encode_canonical
from ledger.rules.money import Money

TRADING_KINDS = ("energy", "line_rental", "price_differential", "export_adjustment")
REBATE_KINDS = ("rebate", "interest")
# A restatement moves lines to the right direct member with these two kinds. The second moves only
# `compensation`, which is an accrual, and so is not payable either.
MEMBER_TRANSFER = "member_transfer"
ACCRUAL_TRANSFER = "accrual_transfer"
TRANSFER_KINDS = (MEMBER_TRANSFER, ACCRUAL_TRANSFER)
ACCRUAL_KINDS = ("compensation", ACCRUAL_TRANSFER)
PASSING_ON_KINDS = ("prior_surplus", "pass_on", "late_interest", "end_user_interest")
LINE_KINDS = (
    *TRADING_KINDS,
    *REBATE_KINDS,
    "installment",
    "compensation",
    *PASSING_ON_KINDS,
    *TRANSFER_KINDS,
)
COLUMNS = ("participant", "billed_to", "kind", "for_period", "claim", "original_member", "amount")


class LineKey(NamedTuple):
    """Identifies a line. A statement has at most one line with each key."""

    participant: str
    kind: str
    for_period: str
    claim: str = ""


class Line(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An amount that the market owes the participant. If negative, the participant owes it."""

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
    """Binds a statement to the whole log up to `position`. The other fields are hexadecimal."""

    position: int
    hash: str
    signature: str | None = None
    public_key: str | None = None

    def __str__(self) -> str:
        return f"{self.position}:{self.hash}"


class Statement(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The result of a preliminary or final run: the surplus, the pool and every line."""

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
        """Hash the head of the log's hash chain together with this statement, without its seal."""
        unsealed = msgspec.structs.replace(self, seal=None)
        return sha256(chain + encode_canonical(unsealed)).hexdigest()


def totals(lines: Iterable[Line]) -> dict[str, Money]:
    """Return the total of the lines that are billed to each member."""
    sums: dict[str, Money] = defaultdict(Money)
    for line in lines:
        sums[line.billed_to] += line.amount
    return dict(sorted(sums.items()))


def sum_accruals(lines: Iterable[Line]) -> Money:
    """Return the compensation among some lines. It is paid as it is collected, not with a bill."""
    return Money.total(line.amount for line in lines if line.kind in ACCRUAL_KINDS)


def filter_statement(statement: Statement, participant: str) -> Statement:
    """Return the statement with only a participant's own lines and the lines billed to it.

    The notes are left out, because they name other participants.
    """

    def visible(lines: list[Line]) -> list[Line]:
        return [line for line in lines if participant in (line.participant, line.billed_to)]

    return msgspec.structs.replace(
        statement, lines=visible(statement.lines), deferred=visible(statement.deferred), notes=[]
    )
