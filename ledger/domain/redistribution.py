"""A utility's lump sum on its way to end-users (NSS 4.4.2, 5.2.2)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Money


class RedistributionState(Struct):
    latest: LumpSumRedistributed | None = None


class Redistribution(Aggregate[RedistributionState]):
    STREAM = "redistribution"

    @classmethod
    def blank(cls) -> RedistributionState:
        return RedistributionState()

    @staticmethod
    def key_of(participant: str, received: date) -> str:
        return f"{received}/{participant}"

    def apply(self, body: LumpSumRedistributed) -> None:
        turn = self.state.latest.redistribution + 1 if self.state.latest else 1
        self.require(
            body.redistribution == turn, f"redistribution {body.redistribution} is out of turn"
        )
        total = Money.total(body.credits.values())
        self.require(total == body.amount, f"the credits give {total}, not {body.amount}")
        self.state.latest = body
