"""Checks that a declared buyer's resource is registered to the participant that is beside it."""

from collections.abc import Iterable, Iterator, Mapping

from ledger.diagnostics import Diagnostic
from ledger.messages.inbound import Message
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.store.log import Log


class ContractDeclaration(list[Message]):
    """The messages of a contract table that names each buyer as a resource and as a participant.

    The messages keep only the resource. `buyers` has each pair of resource and participant.
    """

    def __init__(
        self, messages: Iterable[Message], file: str, buyers: set[tuple[str, str]]
    ) -> None:
        super().__init__(messages)
        self.file = file
        self.buyers = buyers


def find_owner_mismatches(
    log: Log, buyers_by_file: Mapping[str, set[tuple[str, str]]]
) -> Iterator[Diagnostic]:
    """Warn of each buyer's resource that was never registered to the participant beside it."""
    if not buyers_by_file:
        return
    registry = Registry(Facts(log))
    for file, buyers in buyers_by_file.items():
        for resource, participant in sorted(buyers):
            registrations = registry.registration_periods.get(resource, ())
            owners = sorted({registration.participant for registration in registrations})
            if owners and participant not in owners and resource not in registry.provisional:
                yield Diagnostic(
                    "buyer_has_other_owner",
                    f"the buyer {resource} is not registered to {participant}",
                    f"It is registered to {', '.join(owners)}, for whom the contract will count.",
                    "if that is wrong, correct the registration, or correct the file and import "
                    "it with --replace and this table's id",
                    {"resource": resource, "participant": participant, "owners": owners},
                ).located(file, file=file)
