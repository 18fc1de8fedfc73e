"""A lump sum that a utility passes on to its end-users (NSS 4.4.2, 5.2.2)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Money


class RedistributionState(Struct):
    latest: LumpSumRedistributed | None = None


class Redistribution(Aggregate[RedistributionState]):
    """The successive splits of one lump sum. Each split replaces the one before it."""

    STREAM = "redistribution"

    @classmethod
    def blank(cls) -> RedistributionState:
        return RedistributionState()

    @staticmethod
    def key_of(participant: str, received: date) -> str:
        """Return the aggregate's key for the lump sum that a participant received on a date."""
        return f"{received}/{participant}"

    def redistribute(self, split: LumpSumRedistributed) -> None:
        self.record(split)

    def apply(self, body: LumpSumRedistributed) -> None:
        self.check_split_is_next(body)
        self.check_credits_add_up(body)
        self.state.latest = body

    def check_split_is_next(self, split: LumpSumRedistributed) -> None:
        """Verify that the splits of a lump sum are numbered 1, 2, 3 and so on."""
        number = split.redistribution
        expected = self.state.latest.redistribution + 1 if self.state.latest else 1
        if number != expected:
            problem = f"redistribution {number} should be redistribution {expected}"
            self.reject("redistribution_out_of_order", problem, number=number, expected=expected)

    def check_credits_add_up(self, split: LumpSumRedistributed) -> None:
        total = Money.total(split.credits.values())
        if total != split.amount:
            problem = f"the credits add up to {total}, not to the lump sum of {split.amount}"
            self.reject("credits_do_not_add_up", problem, total=total, expected=split.amount)
