"""The register of allocations: each final statement's documents, issue by issue."""

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation


class AllocationRecorded(Struct, frozen=True):
    run: Run  # the final run, or the adjustment or restatement that issued them again
    allocation: Allocation


class RegisterState(Struct):
    serials: dict[str, list[int]] = {}  # by period, each issue's version in the register's stream
    last: int = 0


class AllocationRegister(Aggregate[RegisterState]):
    """One stream for all periods, so that it is also the outbox of `wesm.allocations`."""

    STREAM = "allocation"
    SNAPSHOT_EVERY = 1  # the state is small, and the events are not

    @classmethod
    def blank(cls) -> RegisterState:
        return RegisterState()

    def apply(self, body: AllocationRecorded) -> None:
        allocation = body.allocation
        earlier = self.state.serials.get(allocation.period, [])
        self.require(
            allocation.issue == len(earlier) + 1,
            f"issue {allocation.issue} of {allocation.period} is out of turn",
        )
        for document in allocation.documents:
            self.require(
                allocation.terms.statuses.keys() >= {*document.sales, *document.purchases},
                f"a party of {allocation.period} has no tax status",
            )
        self.state.last += 1
        self.state.serials[allocation.period] = [*earlier, self.state.last]
