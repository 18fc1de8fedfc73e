"""Who owns each resource at each time, and which resources are under an intervention."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.facts import (
    Fact,
    GeneratorsListed,
    InterventionDeclared,
    MeterRegistered,
    ResourceRegistered,
    ResourcesObserved,
)
from ledger.messages.lookalikes import lookalike_note
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.interval_range import OUTSIDE, REGIONS
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.meters import MeterRegistry, read_meter_periods
from ledger.settlement.facts.registration_periods import (
    EVER,
    ChangePoints,
    intervals_between,
    latest_started,
    start_order,
)
from ledger.settlement.facts.registration_periods import NOBODY as NOBODY

# The three regions of the Philippine grid. An intervention may name one that has no resource yet.
GRIDS = ("LUZON", "VISAYAS", "MINDANAO")
_FIRST_ISLAND = REGIONS + 1

_Intervention = RecordedFact[InterventionDeclared]


class OwnershipPeriod(NamedTuple):
    """One registration period of a resource, from its first interval to its last."""

    first: int
    last: int
    participant: str
    region: str


@dataclass(frozen=True)
class OwnershipLayout:
    """The market between two changes of ownership or intervention.

    Attributes:
        owner: For each resource, an index into `Registry.owners`, or NOBODY while out of service.
        region: For each resource, an index into `Registry.regions`.
        area: For each resource, OUTSIDE any intervention, REGIONS, or the number of its island.
        administered: The regions that are under an intervention.
        reference_nodes: For a region outside the intervention, the node that prices its flows.
        interventions: The receipts of the declarations that apply.
        hold_reasons: The problems in those declarations that hold a run.
        disputes: Those problems that leave it unknown whether an intervention applies.
    """

    owner: Ints
    region: Ints
    area: Ints
    administered: set[str]
    reference_nodes: dict[str, str]
    interventions: list[int]
    hold_reasons: list[Diagnostic]
    disputes: list[Diagnostic]


class Registry:
    """The resources, with their owners, regions, meters and interventions over time.

    A registration overrides the operator's generator list. That list overrides the operator's
    market results, from which a resource is provisionally taken to be its own owner.

    Attributes:
        resources: Every resource that is registered, metered or a reference node, sorted by id.
        column: Each resource's column in tables by resource.
        provisional: The resources that are known only from the operator's files.
        hold_reasons: The problems in the registrations that hold any run.
    """

    def __init__(self, facts: Facts) -> None:
        """Read the registrations and interventions, number the resources, and note conflicts."""
        self._facts = facts
        self._interventions = list(facts.current(InterventionDeclared).values())
        self._layouts: dict[int, OwnershipLayout] = {}

        registered = _read_registered_periods(facts)
        self.registration_periods = _read_provisional_periods(facts) | registered
        self.provisional = self.registration_periods.keys() - registered.keys()
        periods = [period for periods in self.registration_periods.values() for period in periods]
        self.owners = sorted({period.participant for period in periods})
        self.regions = sorted({period.region for period in periods})

        meter_periods = read_meter_periods(facts)
        metered = {period.resource for periods in meter_periods.values() for period in periods}
        nodes = _list_reference_nodes(self._interventions)
        self.resources = sorted({*self.registration_periods, *nodes, *metered})
        self.column = {resource: column for column, resource in enumerate(self.resources)}
        self.meters = MeterRegistry(meter_periods, self.column)

        self.hold_reasons = [
            *_describe_conflicts(facts, facts.current(ResourceRegistered).values()),
            *_check_observed_regions(facts, set(registered)),
            *_describe_conflicts(facts, facts.current(GeneratorsListed).values()),
            *_describe_conflicts(facts, facts.current(MeterRegistered).values()),
        ]
        owned_ranges = [(period.first, period.last) for period in periods]
        self._changes = ChangePoints([*owned_ranges, *_list_declared_ranges(self._interventions)])

    def layouts(self, day: date, step: int = 1) -> list[tuple[range, OwnershipLayout]]:
        """Split a day's intervals into ranges of slots, each with the layout that applies.

        `step` is the number of five-minute slots in an interval, which is named by its last slot.
        """
        return [
            (slots, self.layout_at(day, slots[0])) for slots in self._changes.split_day(day, step)
        ]

    def layout_at(self, day: date, slot: int) -> OwnershipLayout:
        """Return the layout in one five-minute slot. It is built once between any two changes."""
        interval = int(Interval.at(day, slot))
        change_count = self._changes.count_up_to(interval)
        if change_count not in self._layouts:
            self._layouts[change_count] = self._build_layout(interval)
        return self._layouts[change_count]

    def _build_layout(self, interval: int) -> OwnershipLayout:
        """Combine the registrations and the interventions that apply in one interval."""
        owner, region = self._find_owners_and_regions(interval)
        active = [recorded for recorded in self._interventions if _covers(recorded.fact, interval)]
        regional = [recorded for recorded in active if recorded.fact.regions]
        administered = {name for recorded in regional for name in recorded.fact.regions or ()}
        disputed = [
            recorded for recorded in self._interventions if _is_disputed(recorded, interval)
        ]
        disputes = _describe_conflicts(self._facts, disputed)

        administered_indexes = np.flatnonzero([name in administered for name in self.regions])
        area = np.where(np.isin(region, administered_indexes), REGIONS, OUTSIDE)
        island_problems = self._mark_islands(area, active)
        reference_nodes, node_problems = self._merge_reference_nodes(regional, administered)
        unknown_regions = sorted(administered - {*self.regions, *GRIDS})
        return OwnershipLayout(
            owner=owner,
            region=region,
            area=area,
            administered=administered,
            reference_nodes=reference_nodes,
            interventions=[recorded.receipt for recorded in active],
            hold_reasons=[
                *disputes,
                *_describe_conflicts(self._facts, active),
                *map(_describe_unknown_region, unknown_regions),
                *island_problems,
                *node_problems,
            ],
            disputes=disputes,
        )

    def _find_owners_and_regions(self, interval: int) -> tuple[Ints, Ints]:
        """Return each resource's owner index and region index in an interval.

        A resource that is out of service has the owner NOBODY, but keeps its region.
        """
        owner_index = {name: index for index, name in enumerate(self.owners)}
        region_index = {name: index for index, name in enumerate(self.regions)}
        owner = np.full(len(self.resources), NOBODY)
        region = np.full(len(self.resources), NOBODY)
        for resource, periods in self.registration_periods.items():
            period = latest_started(periods, interval)
            column = self.column[resource]
            region[column] = region_index[period.region]
            if period.first <= interval <= period.last:
                owner[column] = owner_index[period.participant]
        return owner, region

    def _mark_islands(self, area: Ints, active: list[_Intervention]) -> list[Diagnostic]:
        """Write each island's number into `area` for its resources, and return any problems."""
        by_resources = {
            frozenset(recorded.fact.resources): recorded
            for recorded in active
            if recorded.fact.resources
        }
        declarations = list(by_resources.values())
        problems = []
        for number, (resources, declaration) in enumerate(by_resources.items(), _FIRST_ISLAND):
            for resource in sorted(resources):
                if resource not in self.registration_periods:
                    problems.append(self._describe_unknown_island_resource(resource))
                elif area[self.column[resource]] >= _FIRST_ISLAND:
                    earlier = declarations[area[self.column[resource]] - _FIRST_ISLAND]
                    problems.append(self._describe_island_overlap(resource, earlier, declaration))
                else:
                    area[self.column[resource]] = number
        return problems

    def _describe_unknown_island_resource(self, resource: str) -> Diagnostic:
        note = lookalike_note(resource, self.registration_periods)
        return Diagnostic(
            "unregistered_island_resource",
            f"an island names the resource {resource}{note}, which is not registered",
            hint="register the resource (wesm.resource.registered), or retract the intervention",
            values={"resource": resource},
        )

    def _describe_island_overlap(
        self, resource: str, earlier: _Intervention, later: _Intervention
    ) -> Diagnostic:
        first = self._facts.senders[earlier.receipt]
        second = self._facts.senders[later.receipt]
        return Diagnostic(
            "overlapping_islands",
            f"{resource} is in two islands at the same time",
            f"They are declared by {first} and {second}.",
            "retract one of the two interventions, or revise its last interval",
            {"resource": resource, "ids": [first.id, second.id]},
        )

    def _merge_reference_nodes(
        self, regional: list[_Intervention], administered: set[str]
    ) -> tuple[dict[str, str], list[Diagnostic]]:
        """Return each region's reference node, and a problem for each region that is given two.

        The node of a region that is itself administered is never used, so it may differ.
        """
        nodes: dict[str, str] = {}
        problems = []
        for recorded in regional:
            for region, node in (recorded.fact.reference_nodes or {}).items():
                if nodes.setdefault(region, node) != node and region not in administered:
                    sender = self._facts.senders[recorded.receipt]
                    problem = Diagnostic(
                        "conflicting_reference_nodes",
                        f"two interventions give {region} different reference nodes",
                        f"One gives {nodes[region]}, and {sender} gives {node}.",
                        "revise one of the interventions, so that their `reference_nodes` agree",
                        {"region": region, "nodes": [nodes[region], node]},
                    )
                    problems.append(problem)
        return nodes, problems


def _read_registered_periods(facts: Facts) -> dict[str, list[OwnershipPeriod]]:
    """Return each registered resource's registration periods, in order of their start."""
    registrations = [recorded.fact for recorded in facts.current(ResourceRegistered).values()]
    periods: dict[str, list[OwnershipPeriod]] = defaultdict(list)
    for fact in sorted(registrations, key=lambda fact: start_order(fact.since)):
        first, last = intervals_between(fact.since, fact.until)
        periods[fact.resource].append(OwnershipPeriod(first, last, fact.participant, fact.region))
    return dict(periods)


def _read_provisional_periods(facts: Facts) -> dict[str, list[OwnershipPeriod]]:
    """Return the ownership that the operator's market results and generator lists imply.

    A resource in the results is its own owner, unless a generator list names one. A resource's
    first listed owner applies from the beginning, and a later one from the date of its list.
    """
    regions = _read_observed_regions(facts)
    periods = {
        resource: [OwnershipPeriod(0, EVER, resource, region)]
        for resource, region in regions.items()
    }
    generator_lists = [recorded.fact for recorded in facts.current(GeneratorsListed).values()]
    listed: dict[str, list[OwnershipPeriod]] = {}
    for generator_list in sorted(generator_lists, key=lambda fact: fact.date):
        for resource, entry in generator_list.generators.items():
            region = regions.get(resource, entry.region)
            if not region:
                continue
            if resource not in listed:
                listed[resource] = [OwnershipPeriod(0, EVER, entry.participant, region)]
            elif listed[resource][-1].participant != entry.participant:
                first = Interval.at(generator_list.date, 0)
                listed[resource].append(OwnershipPeriod(first, EVER, entry.participant, region))
    return periods | listed


def _read_observed_regions(facts: Facts) -> dict[str, str]:
    """Return the region in which the operator's market results first showed each resource."""
    regions: dict[str, str] = {}
    for observed in facts.unretracted(ResourcesObserved):
        regions = observed.fact.regions | regions
    return regions


def _check_observed_regions(facts: Facts, registered: set[str]) -> Iterator[Diagnostic]:
    """Yield a problem for each unregistered resource that the results show in two regions."""
    first_regions = _read_observed_regions(facts)
    for observed in facts.unretracted(ResourcesObserved):
        for resource, region in observed.fact.regions.items():
            if region != first_regions[resource] and resource not in registered:
                yield Diagnostic(
                    "resource_in_two_regions",
                    f"the operator's files put {resource} in two regions",
                    f"They give {first_regions[resource]} and {region}.",
                    "register the resource with its region (wesm.resource.registered)",
                    {"resource": resource, "regions": [first_regions[resource], region]},
                )


def _describe_conflicts(facts: Facts, candidates: Iterable[RecordedFact[Fact]]) -> list[Diagnostic]:
    """Describe the conflict of each candidate that has one."""
    return [facts.describe_conflict(recorded) for recorded in candidates if recorded.conflicting]


def _describe_unknown_region(region: str) -> Diagnostic:
    return Diagnostic(
        "unknown_region",
        f"an intervention names the region {region}, which has no resource",
        hint="register a resource in that region, or retract the intervention",
        values={"region": region},
    )


def _list_reference_nodes(interventions: list[_Intervention]) -> list[str]:
    return [
        node
        for recorded in interventions
        for node in (recorded.fact.reference_nodes or {}).values()
    ]


def _list_declared_ranges(interventions: list[_Intervention]) -> list[tuple[int, int]]:
    """Return the first and last interval of each intervention, and of its conflicting versions."""
    return [
        (int(version.first_interval), int(version.last_interval))
        for recorded in interventions
        for version in recorded.versions
    ]


def _covers(intervention: InterventionDeclared, interval: int) -> bool:
    return intervention.first_interval <= interval <= intervention.last_interval


def _is_disputed(recorded: _Intervention, interval: int) -> bool:
    """Return whether only some of an intervention's conflicting versions cover an interval."""
    return len({_covers(version, interval) for version in recorded.versions}) > 1
