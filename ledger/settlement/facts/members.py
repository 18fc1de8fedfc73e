"""The market's participants, and the direct member that is billed for each of them."""

from collections import defaultdict
from functools import cached_property

from ledger.messages.facts import GeneratorsListed, ParticipantRegistered, ResourcesObserved
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts

_Registration = RecordedFact[ParticipantRegistered]


class Members:
    """The participants that are registered, or that the market operator's files name."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._registrations: dict[str, list[_Registration]] = defaultdict(list)
        registrations = facts.current(ParticipantRegistered).values()
        for recorded in sorted(registrations, key=_first_period):
            self._registrations[recorded.fact.participant].append(recorded)

    def __contains__(self, participant: str) -> bool:
        return participant in self._registrations or participant in self._named_by_operator

    @cached_property
    def _named_by_operator(self) -> set[str]:
        """The owners in the operator's generator lists, and the resources in its market results.

        A resource that is known only from the market results counts as its own participant.
        """
        names: set[str] = set()
        for listed in self._facts.current(GeneratorsListed).values():
            names.update(entry.participant for entry in listed.fact.generators.values())
        for observed in self._facts.unretracted(ResourcesObserved):
            names.update(observed.fact.regions)
        return names

    def billed_to(self, participant: str, period: str) -> str:
        """Return a participant's direct member in a period, or else itself (NSS 3.1.2, DC 10.4.6).

        Raise Held if the participant's registration has a conflict.
        """
        registration = self._registration_in(participant, period)
        if registration is None:
            return participant
        return self._facts.require_no_conflict(registration).direct_member or participant

    def indirect_in(self, period: str) -> frozenset[str]:
        """Return the participants that are billed through another one in a period.

        Where registrations conflict, the first to arrive is used.
        """
        indirect = set()
        for participant in self._ever_indirect:
            registration = self._registration_in(participant, period)
            if registration and registration.fact.direct_member not in (None, participant):
                indirect.add(participant)
        return frozenset(indirect)

    def _registration_in(self, participant: str, period: str) -> _Registration | None:
        """Return the participant's latest registration that starts in or before the period."""
        for recorded in reversed(self._registrations.get(participant, ())):
            if _first_period(recorded) <= period:
                return recorded
        return None

    @cached_property
    def _ever_indirect(self) -> list[str]:
        """The participants that name a direct member in any of their registrations."""
        return [
            participant
            for participant, registrations in self._registrations.items()
            if any(recorded.fact.direct_member for recorded in registrations)
        ]


def _first_period(recorded: _Registration) -> str:
    """Return the period from which a registration applies. The empty text sorts before all."""
    return recorded.fact.from_period or ""
