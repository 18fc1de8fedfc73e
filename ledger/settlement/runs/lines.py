"""Says who is billed for each amount (NSS 3.1.2, DC 10.4.6)."""

from collections.abc import Collection

from msgspec.structs import replace

from ledger.errors import Held
from ledger.messages.facts import ParticipantRegistered
from ledger.messages.lookalikes import lookalike_note
from ledger.messages.statement import MEMBER_TRANSFER, Line
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.registry import Members
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import format_names


def billed_lines(
    market: Market, period: str, amounts: Amounts, billed_before: Collection[str]
) -> list[Line]:
    """Whoever was billed before needs no registration to have it taken back."""
    members = market.members
    lines = [_addressed(members, period, line) for line in amounts.lines()]
    names = {name for line in lines for name in (line.participant, line.billed_to)}
    if unknown := {name for name in names if name not in members and name not in billed_before}:
        registered = {
            each.fact.participant for each in market.facts.current(ParticipantRegistered).values()
        }
        shown = [
            name + lookalike_note(name, registered) if n < 5 else name
            for n, name in enumerate(sorted(unknown))
        ]
        raise Held(
            [
                f"no registration for {format_names(shown)}; register each (wesm.participant.registered)"
            ]
        )
    return lines


def _addressed(members: Members, period: str, line: Line) -> Line:
    if line.kind == MEMBER_TRANSFER:
        return line  # it corrects the member's own bill, whoever serves that member now
    original = (
        members.billed_to(line.participant, line.for_period) if line.kind == "installment" else None
    )
    return replace(
        line, billed_to=members.billed_to(line.participant, period), original_member=original
    )
