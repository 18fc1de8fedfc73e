"""Assess a filed claim's intervals: which of them count, and who shares the cost."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.errors import Held
from ledger.messages.facts import ClaimFiled, GeneratorsListed, ParticipantRegistered
from ledger.messages.rows import CONDITIONS, DISPATCH, KEY_SEPARATOR
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.claims import Coverage, merge_into_ranges
from ledger.rules.deadlines import is_too_old
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.settings import Settings
from ledger.settlement.claims.figures import ClaimInterval, IntervalCalculator
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, OwnershipLayout
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay

# The code of an interval that belongs to a higher category.
OUTRANKED = "interval_outranked"
TOO_OLD = Diagnostic(
    "interval_too_old", "the claim was filed more than a year after the trading date (DC 10.2.1 b)"
)
# A set of conditions has one bit for each of `CATEGORIES`, in that order.
_INTERVENTION_BIT = 1


@dataclass(frozen=True)
class AssessmentRequest:
    """A filing to assess. `covered` has the intervals of each claim that it supplements, by id."""

    filing: ClaimFiled
    covered: Mapping[str, Coverage] = field(default_factory=dict)


@dataclass
class Assessment:
    """What a period's interval data says about one claim.

    Attributes:
        intervals: Every interval in which one of the claim's resources had any condition.
        withdrawal: Each participant's withdrawal in the intervals that count, in millionths of MWh.
        problems: Missing or conflicting data that matters even if the decision gives the amount.
        missing_customer_readings: The customers' readings that the shares need and do not have.
        covers: The intervals that count, as ranges.
        has_dispatch: Whether the resources have any dispatch data or condition in the period.
    """

    intervals: list[ClaimInterval] = field(default_factory=list)
    withdrawal: Counter[str] = field(default_factory=Counter)
    problems: list[Diagnostic] = field(default_factory=list)
    missing_customer_readings: list[Diagnostic] = field(default_factory=list)
    covers: Coverage = field(default_factory=dict)
    has_dispatch: bool = False

    @property
    def counted(self) -> list[ClaimInterval]:
        """Return the intervals that count for the claim."""
        return [interval for interval in self.intervals if not interval.excluded]

    def add_day(self, day: "Assessment") -> None:
        """Add the assessment of one more trading day."""
        self.intervals += day.intervals
        self.withdrawal.update(day.withdrawal)
        self.problems += day.problems
        self.missing_customer_readings += day.missing_customer_readings
        self.has_dispatch |= day.has_dispatch


def assess(
    market: Market, period: str, allow_gaps: bool, requests: Sequence[AssessmentRequest]
) -> list[Assessment]:
    """Return an assessment for each of several claims on one period, reading its data once."""
    try:
        return _assess_period(market, period, allow_gaps, requests)
    except Held as held:
        return [Assessment(problems=held.diagnostics) for _ in requests]


def _assess_period(
    market: Market, period: str, allow_gaps: bool, requests: Sequence[AssessmentRequest]
) -> list[Assessment]:
    """Assess the claims day by day, and add up the days. Raise Held if the data cannot be read."""
    settings = market.facts.settings(period)
    generators = _find_generators(market.facts)

    def assess_day(day: TradingDay) -> list[Assessment]:
        assessor = _DayAssessor(day, settings, generators)
        return [assessor.assess(request) for request in requests]

    assessments = [Assessment(problems=list(market.registry.hold_reasons)) for _ in requests]
    for day_assessments in market.map_days(period, allow_gaps, assess_day):
        for assessment, day_assessment in zip(assessments, day_assessments, strict=True):
            assessment.add_day(day_assessment)
    for assessment, request in zip(assessments, requests, strict=True):
        for resource in request.filing.resources:
            if resource not in market.registry.column:
                assessment.problems.append(_describe_unregistered(resource))
        counted = [(interval.resource, interval.interval_end) for interval in assessment.counted]
        assessment.covers = merge_into_ranges(counted, settings.step)
    return assessments


def _describe_unregistered(resource: str) -> Diagnostic:
    return Diagnostic(
        "unregistered_resource",
        f"the claim names {resource}, which is not a registered resource",
        hint="send wesm.resource.registered, or correct the claim's `resources`",
        values={"resource": resource},
    )


def _find_generators(facts: Facts) -> set[str]:
    """Return the participants that are known only as generators, and so are not customers."""
    generators = set()
    for generator_list in facts.current(GeneratorsListed).values():
        generators |= {entry.participant for entry in generator_list.fact.generators.values()}
    others = set()
    for registration in facts.current(ParticipantRegistered).values():
        if registration.fact.role == "generator":
            generators.add(registration.fact.participant)
        else:
            others.add(registration.fact.participant)
    return generators - others


class _DayAssessor:
    """Assesses claims on one trading day.

    A `slot` numbers the day's five-minute intervals, and a `column` is a resource's index.
    """

    def __init__(self, day: TradingDay, settings: Settings, generators: set[str]) -> None:
        self.day = day
        self.registry = day.registry
        self.generators = generators
        self.dispatch = day.grid(DISPATCH)
        self.reports = day.grid(CONDITIONS)
        self.report_columns = {key: column for column, key in enumerate(self.reports.keys)}
        self.calculator = IntervalCalculator(day, settings)
        self.layouts = list(self.registry.layouts(day.day, day.step))

    def assess(self, request: AssessmentRequest) -> Assessment:
        """Return the day's intervals of a claim, and the withdrawal that shares their cost."""
        assessment = Assessment()
        # The slots that count, by the index of their layout and by region.
        counted_slots: dict[tuple[int, int], set[int]] = defaultdict(set)
        for resource in sorted(self.registry.column.keys() & request.filing.resources):
            column = self.registry.column[resource]
            conditions = self._read_conditions(resource).tolist()
            if any(conditions) or self.dispatch.present[:, column].any():
                assessment.has_dispatch = True
            assessment.problems += self.dispatch.find_conflicts(column, slice(None))
            for index, (slots, layout) in enumerate(self.layouts):
                for slot in slots:
                    if not conditions[slot]:
                        continue
                    interval = self._build_interval(resource, slot, conditions[slot])
                    assessment.intervals.append(interval)
                    if reason := self._find_exclusion(request, interval, layout.owner[column]):
                        interval.exclude(reason)
                        continue
                    assessment.problems += layout.hold_reasons
                    self.calculator.fill_in(interval, request.filing.category, layout, slot)
                    counted_slots[index, int(layout.region[column])].add(slot)
        for (index, region), counted in sorted(counted_slots.items()):
            _, layout = self.layouts[index]
            self._add_withdrawal(assessment, layout, sorted(counted), region)
        assessment.intervals.sort(key=lambda interval: interval.interval_end)
        return assessment

    def _read_conditions(self, resource: str) -> Ints:
        """Return the resource's conditions in each slot, with one bit for each category.

        The intervention bit comes only from declared interventions. The other bits come from the
        dispatch rows and from the operator's reports.
        """
        column = self.registry.column[resource]
        bits = self.dispatch["conditions"][:, column] & ~_INTERVENTION_BIT
        for bit, category in enumerate(CATEGORIES[1:], start=1):
            report_column = self.report_columns.get(resource + KEY_SEPARATOR + category)
            if report_column is not None:
                bits |= self.reports.present[:, report_column].astype(np.int64) << bit
        for slots, layout in self.registry.layouts(self.day.day):
            if layout.area[column] != OUTSIDE:
                bits[slots.start : slots.stop] |= _INTERVENTION_BIT
        return bits

    def _build_interval(self, resource: str, slot: int, condition_bits: int) -> ClaimInterval:
        """Return an interval with no figures yet, and with its condition bits as category names."""
        conditions: list[str] = [
            category for bit, category in enumerate(CATEGORIES) if condition_bits & (1 << bit)
        ]
        interval_end = Interval.at(self.day.day, slot)
        return ClaimInterval(interval_end=interval_end, resource=resource, conditions=conditions)

    def _find_exclusion(
        self, request: AssessmentRequest, interval: ClaimInterval, owner_index: int
    ) -> Diagnostic | None:
        """Return the reason why an interval does not count for a claim, or None if it counts."""
        filing = request.filing
        highest = interval.conditions[0]
        if filing.category not in interval.conditions:
            message = f"the resource had no {filing.category} condition"
            return Diagnostic("interval_lacks_condition", message)
        if highest != filing.category:
            message = f"the interval belongs to the higher category {highest} (DC 10.1.2)"
            return Diagnostic(OUTRANKED, message, values={"category": highest})
        owner = "nobody" if owner_index == NOBODY else self.registry.owners[owner_index]
        if owner != filing.claimant:
            message = f"the resource was registered to {owner}, not to the claimant"
            return Diagnostic("interval_of_another_owner", message, values={"owner": owner})
        if is_too_old(filing.category, self.day.day, filing.date):
            return TOO_OLD
        for other, covered in request.covered.items():
            ranges = covered.get(interval.resource, [])
            if any(first <= interval.interval_end <= last for first, last in ranges):
                message = f"the interval is covered by claim {other}, which this claim supplements"
                return Diagnostic("interval_supplemented", message, values={"other_claim": other})
        return None

    def _add_withdrawal(
        self, assessment: Assessment, layout: OwnershipLayout, slots: list[int], region: int
    ) -> None:
        """Add what each participant withdrew in a region in the slots, and any problem with it."""
        readings = self.day.readings
        columns = np.flatnonzero((layout.region == region) & (layout.owner != NOBODY))
        withdrawal = -np.minimum(self.day.mwh[slots][:, columns], 0).sum(axis=0)
        owners = layout.owner[columns].tolist()
        for owner, millionths in zip(owners, withdrawal.tolist(), strict=True):
            if millionths:
                assessment.withdrawal[self.registry.owners[owner]] += millionths
        if readings.has_conflicts:
            for column in columns.tolist():
                assessment.problems += readings.find_conflicts(column, slots)
        assessment.problems += readings.meter_hold_reasons()
        if self.day.estimates:
            assessment.problems += self.day.estimates.hold_reasons
        if not self.day.allow_gaps:
            missing = self._find_missing_readings(layout, slots, columns)
            assessment.missing_customer_readings += missing

    def _find_missing_readings(
        self, layout: OwnershipLayout, slots: list[int], columns: Ints
    ) -> Iterator[Diagnostic]:
        """Report the first slot in which each customer's resource has no reading or estimate."""
        is_missing = self.day.gaps[slots][:, columns]
        for index in np.flatnonzero(is_missing.any(axis=0)).tolist():
            column = columns[index]
            if self.registry.owners[layout.owner[column]] in self.generators:
                continue
            resource = self.registry.resources[column]
            first_slot = slots[int(is_missing[:, index].argmax())]
            interval = str(Interval.at(self.day.day, first_slot))
            yield Diagnostic(
                "missing_customer_reading",
                f"the customer's resource {resource} has no reading at {interval}",
                "Customers share the claim by what they withdrew in its intervals.",
                "send wesm.readings.recorded",
                {"resource": resource, "interval": interval},
            )
