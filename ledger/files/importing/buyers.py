"""A contract declaration names its buyer twice, as a resource and as a participant, and the two should agree."""

from collections.abc import Iterable, Iterator

from ledger.messages.inbound import Message
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.store.log import Log


class Declaration(list[Message]):
    """A table's messages, which keep only the resource, with each pair of resource and participant that it had."""

    def __init__(
        self, messages: Iterable[Message], file: str, buyers: set[tuple[str, str]]
    ) -> None:
        super().__init__(messages)
        self.file, self.buyers = file, buyers


def other_owners(log: Log, declarations: list[Declaration]) -> Iterator[str]:
    """A notice for each resource that was never registered to the participant beside it."""
    if not declarations:
        return
    registry = Registry(Facts(log))
    for each in declarations:
        for resource, participant in sorted(each.buyers):
            owners = sorted(
                {spell.participant for spell in registry.registration_periods.get(resource, ())}
            )
            if owners and participant not in owners and resource not in registry.provisional:
                yield (
                    f"{each.file}: the buyer {resource} is registered to {', '.join(owners)}, and not to"
                    f" {participant} as its rows say. The contract counts for the registered owner; if that is"
                    " wrong, correct the registration, or correct the file and import it with --replace"
                )
