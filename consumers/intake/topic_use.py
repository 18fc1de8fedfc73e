"""Which topics the service uses for a given store, and the ACLs that it needs on each."""

from collections.abc import Sequence
from typing import NamedTuple

from consumers.intake.follower import Follower
from consumers.intake.worker import Worker
from ledger.settlement.allocation import outbox as allocations
from ledger.store.log import Log


class TopicUse(NamedTuple):
    """The short names of the topics that a service consumes and publishes to."""

    reads: Sequence[str] = Worker.READS
    writes: Sequence[str] = Worker.WRITES

    @property
    def names(self) -> list[str]:
        return [*self.reads, *self.writes]

    def required_operations(self, name: str) -> list[str]:
        """Return the ACL operations that the service needs on one of its topics."""
        operations = []
        # The relay reads back what it has published, except for the refusals.
        if name != "rejected":
            operations.append("Read")
        if name in self.writes:
            operations.append("Write")
        return [*operations, "DescribeConfigs"]


def read_topic_use(log: Log) -> TopicUse:
    """Return the topics for a store. `wesm.allocations` is used only once it has an allocation."""
    if log.is_mirror:
        return TopicUse(Follower.READS, Follower.WRITES)
    if allocations.last_serial(log):
        return TopicUse(writes=(*Worker.WRITES, "allocations"))
    return TopicUse()
