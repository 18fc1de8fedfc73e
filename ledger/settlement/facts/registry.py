"""Who the participants are, who owns each resource when, and which resources are under an intervention."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import (
    GeneratorsListed,
    InterventionDeclared,
    MeterRegistered,
    ParticipantRegistered,
    ResourceRegistered,
    ResourcesObserved,
)
from ledger.messages.lookalikes import lookalike_note
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.interval_range import OUTSIDE, REGIONS
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.facts.meters import Meters, meter_spells
from ledger.settlement.facts.registration_periods import (
    EVER,
    Changes,
    by_start,
    intervals_of,
    latest_begun,
)
from ledger.settlement.facts.registration_periods import NOBODY as NOBODY

GRIDS = ("LUZON", "VISAYAS", "MINDANAO")


class Spell(NamedTuple):
    """It runs from its first interval to its last, or to the start of the resource's next spell."""

    first: int
    last: int
    participant: str
    region: str


@dataclass(frozen=True)
class OwnershipLayout:
    """The market between two changes of ownership or intervention. Arrays have an item for each resource."""

    owner: Ints  # an index into `Registry.owners`, or NOBODY while out of service
    region: Ints  # an index into `Registry.regions`
    area: Ints
    administered: set[str]  # regions
    reference_nodes: dict[str, str]
    interventions: list[int]  # the receipts of their declarations
    holds: list[str]
    disputed: list[str]  # those of the holds that leave it open whether an intervention is in force


class Members:
    """The participants, and who is billed for each."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._registrations: dict[str, list[RecordedFact[ParticipantRegistered]]] = defaultdict(
            list
        )
        for recorded in sorted(
            facts.current(ParticipantRegistered).values(), key=lambda t: t.fact.from_period or ""
        ):
            self._registrations[recorded.fact.participant].append(recorded)

    def __contains__(self, participant: str) -> bool:
        return participant in self._registrations or participant in self._named_by_the_operator

    @cached_property
    def _named_by_the_operator(self) -> set[str]:
        lists, results = (
            self._facts.current(GeneratorsListed).values(),
            self._facts.standing(ResourcesObserved),
        )
        owners = {
            entry.participant for recorded in lists for entry in recorded.fact.generators.values()
        }
        return owners.union(*(recorded.fact.regions for recorded in results))

    def billed_to(self, participant: str, period: str) -> str:
        """Its direct member in the period, or itself (NSS 3.1.2, DC 10.4.6)."""
        for recorded in reversed(self._registrations.get(participant, ())):
            if (recorded.fact.from_period or "") <= period:
                return self._facts.require_no_conflict(recorded).direct_member or participant
        return participant

    def indirect_in(self, period: str) -> frozenset[str]:
        """Those who are billed through another. Where equal revisions disagree, the first stands."""
        indirect = set()
        for participant, registrations in self._ever_indirect.items():
            begun = [each.fact for each in registrations if (each.fact.from_period or "") <= period]
            if begun and begun[-1].direct_member not in (None, participant):
                indirect.add(participant)
        return frozenset(indirect)

    @cached_property
    def _ever_indirect(self) -> dict[str, list[RecordedFact[ParticipantRegistered]]]:
        registrations = self._registrations.items()
        return {
            name: some
            for name, some in registrations
            if any(each.fact.direct_member for each in some)
        }


class Registry:
    """A registration overrides the operator's generator list, which overrides a provisional one."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.holds: list[str] = []
        registered = self._registered()
        self.registration_periods = self._unregistered(set(registered)) | registered
        self.provisional = set(self.registration_periods) - set(registered)
        self._interventions = list(facts.current(InterventionDeclared).values())
        nodes = {
            node
            for recorded in self._interventions
            for node in (recorded.fact.reference_nodes or {}).values()
        }
        meters = meter_spells(facts)
        metered = {spell.resource for some in meters.values() for spell in some}
        self.resources = sorted({*self.registration_periods, *nodes, *metered})
        self.column = {resource: n for n, resource in enumerate(self.resources)}
        self.meters = Meters(meters, self.column)
        self.holds += [
            facts.tie(recorded)
            for recorded in facts.current(MeterRegistered).values()
            if recorded.conflicting
        ]
        spells = [spell for some in self.registration_periods.values() for spell in some]
        self.owners = sorted({spell.participant for spell in spells})
        self.regions = sorted({spell.region for spell in spells})
        spans = [
            (int(each.fact.first_interval), int(each.fact.last_interval))
            for recorded in self._interventions
            for each in (recorded, *recorded.conflicting)
        ]
        self._changes = Changes([*spans, *((spell.first, spell.last) for spell in spells)])
        self._layouts: dict[int, OwnershipLayout] = {}

    def _registered(self) -> dict[str, list[Spell]]:
        spells: dict[str, list[Spell]] = defaultdict(list)
        for recorded in sorted(
            self._facts.current(ResourceRegistered).values(),
            key=lambda each: by_start(each.fact.since),
        ):
            if recorded.conflicting:
                self.holds.append(self._facts.tie(recorded))
            fact = recorded.fact
            spells[fact.resource].append(
                Spell(*intervals_of(fact.since, fact.until), fact.participant, fact.region)
            )
        return dict(spells)

    def _unregistered(self, registered: set[str]) -> dict[str, list[Spell]]:
        regions: dict[str, str] = {}
        for observed in self._facts.standing(ResourcesObserved):
            for resource, region in observed.fact.regions.items():
                if regions.setdefault(resource, region) != region and resource not in registered:
                    self.holds.append(
                        f"the operator's files put {resource} in two regions; register it"
                    )
        listed: dict[str, list[Spell]] = defaultdict(list)
        for recorded in sorted(
            self._facts.current(GeneratorsListed).values(), key=lambda recorded: recorded.fact.date
        ):
            if recorded.conflicting:
                self.holds.append(self._facts.tie(recorded))
            for resource, entry in recorded.fact.generators.items():
                if region := regions.get(resource, entry.region or ""):
                    spells = listed[resource]
                    if not spells or spells[-1].participant != entry.participant:
                        first = Interval.at(recorded.fact.date, 0) if spells else 0
                        spells.append(Spell(first, EVER, entry.participant, region))
        return {
            resource: [Spell(0, EVER, resource, region)] for resource, region in regions.items()
        } | listed

    def layouts(self, day: date, step: int = 1) -> list[tuple[range, OwnershipLayout]]:
        """The day's intervals as slots, in stretches that each have one layout."""
        return [
            (slots, self.layout_at(day, slots[0])) for slots in self._changes.stretches(day, step)
        ]

    def layout_at(self, day: date, slot: int) -> OwnershipLayout:
        interval = int(Interval.at(day, slot))
        era = self._changes.era(interval)
        if era not in self._layouts:
            self._layouts[era] = self._lay_out(interval)
        return self._layouts[era]

    def _lay_out(self, interval: int) -> OwnershipLayout:
        owner, region = (np.full(len(self.resources), NOBODY) for _ in range(2))
        owners, regions = (
            {name: n for n, name in enumerate(names)} for names in (self.owners, self.regions)
        )
        for resource, spells in self.registration_periods.items():
            spell = latest_begun(spells, interval)
            region[self.column[resource]] = regions[spell.region]
            if spell.first <= interval <= spell.last:
                owner[self.column[resource]] = owners[spell.participant]
        active = [
            t
            for t in self._interventions
            if t.fact.first_interval <= interval <= t.fact.last_interval
        ]
        disputed = [
            self._facts.tie(each) for each in self._interventions if _is_disputed(each, interval)
        ]
        holds = [
            *disputed,
            *(self._facts.tie(recorded) for recorded in active if recorded.conflicting),
        ]
        regional = [recorded for recorded in active if recorded.fact.regions]
        administered = {name for recorded in regional for name in recorded.fact.regions or ()}
        area = np.where(
            np.isin(region, [regions[name] for name in administered & {*regions}]), REGIONS, OUTSIDE
        )
        holds += [
            f"an intervention names the region {name}, which has no resource; register one, or retract it"
            for name in sorted(administered - {*regions, *GRIDS})
        ]
        holds += self._mark_islands(area, active)
        nodes: dict[str, str] = {}
        for recorded in regional:
            for name, node in (recorded.fact.reference_nodes or {}).items():
                if nodes.setdefault(name, node) != node and name not in administered:
                    holds.append(
                        f"{self._facts.senders[recorded.receipt]} gives {name} the reference node {node}, and another"
                        f" intervention gives {nodes[name]}; revise one so that they agree"
                    )
        return OwnershipLayout(
            owner,
            region,
            area,
            administered,
            nodes,
            [recorded.receipt for recorded in active],
            holds,
            disputed,
        )

    def _mark_islands(
        self, area: Ints, active: list[RecordedFact[InterventionDeclared]]
    ) -> list[str]:
        holds = []
        islands = {
            frozenset(recorded.fact.resources): recorded
            for recorded in active
            if recorded.fact.resources
        }
        for number, (island, recorded) in enumerate(islands.items(), REGIONS + 1):
            for resource in sorted(island):
                if resource not in self.registration_periods:
                    holds.append(
                        f"an island names {resource}{lookalike_note(resource, self.registration_periods)}, which is not registered;"
                        " register it, or retract it"
                    )
                elif (other := area[self.column[resource]]) > REGIONS:
                    first, second = list(islands.values())[other - REGIONS - 1], recorded
                    holds.append(
                        f"islands overlap: {resource} is in both {self._facts.senders[first.receipt]} and"
                        f" {self._facts.senders[second.receipt]}; retract one, or revise its last interval"
                    )
                else:
                    area[self.column[resource]] = number
        return holds


def _is_disputed(recorded: RecordedFact[InterventionDeclared], interval: int) -> bool:
    """Whether equal revisions disagree on an interval, so that whichever came first would decide it."""
    versions = (recorded, *recorded.conflicting)
    return (
        len({each.fact.first_interval <= interval <= each.fact.last_interval for each in versions})
        > 1
    )
