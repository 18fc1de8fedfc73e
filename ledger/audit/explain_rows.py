"""Finds the rows behind an interval's figures, down to each meter's own row and line.

A `slot` is one of a day's 288 five-minute intervals. A `column` is a resource's index in the
registry, and a contract's `key` is its index among the day's declared contracts.
"""

from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from itertools import groupby

from msgspec.structs import replace

from ledger.audit.explanation import Citation, Node, cite
from ledger.messages.rows import CONTRACTS, FLOWS, METER_DATA, PRICES, SCHEDULES, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES, Interval, period_of
from ledger.rules.estimation import EnergySource
from ledger.rules.money import MILLION, Quantity
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.estimates import Estimate
from ledger.settlement.trading.grids import Contribution

_CACHED_DAYS = 8
_CACHED_CITATIONS = 2**14  # most formulas cite the same rows
_SPREAD = "spread evenly over five-minute intervals, the odd millionths to the earliest"
_SHARED = (
    "shared among the buyer's resources by what they withdrew, or else given to the first by id"
)

_ESTIMATE_WORDING = {
    EnergySource.BACKUP: ("from the backup meter", "the backup meter's actual energy"),
    EnergySource.SCHEDULE: ("from the schedule", "the schedule, for the whole resource"),
    EnergySource.HISTORY: ("from history", "the mean of the same weekday and time in past weeks"),
}


class RowFinder:
    """Reads a trading date's rows again in order to cite them, and caches the last few dates."""

    def __init__(
        self, facts: Facts, registry: Registry, allow_gaps: bool, *, with_estimates: bool = True
    ) -> None:
        """Prepare to read days on demand.

        Without `with_estimates`, the run's estimates are left out, as they are from the readings
        that weight an administered price.
        """
        self._with_estimates = with_estimates
        self.facts = facts
        self.grids = lru_cache(_CACHED_DAYS)(lambda day: DayGrids(facts, registry, day, allow_gaps))
        self._cite_row = lru_cache(_CACHED_CITATIONS)(self._build_citation)

    def _build_citation(self, receipt: int, line: int) -> Citation:
        """Cite the message that brought a row.

        `line` is the row's line in its file, or 0 if it came from no table.
        """
        sender = self.facts.senders[receipt]
        origin = replace(sender.origin, offset=line) if line else sender.origin
        return Citation(sender.source, sender.id, str(origin))

    def _cite_cell(self, kind: RowKind, day: date, slot: int, column: int) -> list[Citation]:
        """Cite the row of a kind that applies to one slot and column, if there is one."""
        grid = self.grids(day).grid(kind)
        if column == NOBODY or not grid.present[slot, column]:
            return []
        return [self._cite_row(int(grid["receipt"][slot, column]), int(grid["line"][slot, column]))]

    def cite_price(self, day: date, slot: int, column: int) -> list[Citation]:
        return self._cite_cell(PRICES, day, slot, column)

    def cite_reference_price(self, day: date, slot: int, key: int) -> list[Citation]:
        """Cite the price at the reference node that a contract names."""
        grids = self.grids(day)
        reference_node = grids.contracts.parties.reference[key]
        return self.cite_price(day, slot, int(grids.price_columns[reference_node]))

    def cite_flows(self, day: date, slot: int) -> list[Citation]:
        """Cite the flow over every interconnector in an interval."""
        citations = []
        for column in range(len(self.grids(day).grid(FLOWS).keys)):
            citations += self._cite_cell(FLOWS, day, slot, column)
        return citations

    def is_scheduled(self, day: date, slot: int, column: int) -> bool:
        """Return whether a resource's schedule stands in for its missing reading in an interval."""
        grids = self.grids(day)
        return grids.allow_gaps and bool(grids.scheduled[slot, column])

    def energy(self, day: date, slot: int, column: int) -> Quantity:
        """Return a resource's injection in an interval."""
        grids = self.grids(day)
        table = grids.mwh if self._with_estimates else grids.unestimated_mwh
        return Quantity(int(table[slot, column]))

    def _find_reading_parts(
        self, day: date, slot: int, column: int
    ) -> tuple[list[Contribution], list[Estimate]]:
        """Return the cells with data, and the run's estimates, that add up to one reading."""
        grids = self.grids(day)
        estimates = grids.estimates if self._with_estimates else None
        if not (estimates and grids.unmetered[slot, column]):
            return list(grids.readings.contributions(column, [slot])), []
        cells = grids.readings.contributions(column, [slot], include_incomplete=True)
        return list(cells), list(estimates.explain(column, slot))

    def cite_reading(self, day: date, slot: int, column: int) -> list[Citation]:
        """Cite the rows that gave a resource's energy, or from which it was estimated."""
        if self.is_scheduled(day, slot, column):
            return self._cite_cell(SCHEDULES, day, slot, column)
        cells, estimates = self._find_reading_parts(day, slot, column)
        cells += [row for estimate in estimates for row in estimate.rows]
        return [self._cite_row(cell.field("receipt"), cell.field("line")) for cell in cells]

    def reading_nodes(self, day: date, slot: int, column: int) -> Iterator[Node]:
        """Explain each row and estimate that adds to a resource's reading in an interval.

        A reading that is just one row of the interval's own length needs no explanation, and gets
        no node.
        """
        if self.is_scheduled(day, slot, column):
            return
        cells, estimates = self._find_reading_parts(day, slot, column)
        plain_lengths = (0, SLOT_MINUTES * self.grids(day).step)
        is_plain = all(
            cell.grid.kind is not METER_DATA and cell.field("minutes") in plain_lengths
            for cell in cells
        )
        if estimates or not is_plain:
            for _, parts in groupby(sorted(cells, key=_row_identity), _row_identity):
                yield self._reading_node(list(parts))
            yield from map(self._estimate_node, estimates)

    def _estimate_node(self, estimate: Estimate) -> Node:
        """Explain one estimate by its method and the rows that it was made from."""
        method, formula = _ESTIMATE_WORDING[estimate.source]
        subject = f"meter {estimate.meter}" if estimate.meter else "the resource"
        node = Node(
            label=f"{Quantity(estimate.mwh)} MWh estimated {method}, for {subject} in the interval"
            f" to {estimate.interval_end}",
            formula=formula,
            assumption="the data is missing, so this estimate stands in for it",
        )
        if estimate.source is EnergySource.SCHEDULE:
            (row,) = estimate.rows
            node.sources = [self._cite_row(row.field("receipt"), row.field("line"))]
        else:
            node.inputs = [self._reading_node([row]) for row in estimate.rows]
        return node

    def _reading_node(self, parts: list[Contribution]) -> Node:
        """Explain the energy that one row gives an interval. `parts` has one item for each slot."""
        row = parts[0]
        day = row.grid.day
        mwh = Quantity(sum(part.sign * part.field("mwh") for part in parts))
        name = row.grid.keys[row.column]
        minutes = row.field("minutes") or SLOT_MINUTES * self.facts.settings(period_of(day)).step
        when = f"for the {minutes} minutes to {Interval.at(day, row.field('slot'))}"
        assumption = None
        if row.grid.kind is METER_DATA:
            label = f"{mwh} MWh from meter {name}'s row {when}"
            formula = _net_of_channels(row)
            assumption = "the row is an estimate" if row.field("estimated") else None
        else:
            label = f"{mwh} MWh from the reading of {name} {when}"
            formula = f"{Quantity(row.field('row_mwh'))} MWh"
        if len(parts) < minutes // SLOT_MINUTES:
            formula += f", {_SPREAD}"
        sources = [self._cite_row(row.field("receipt"), row.field("line"))]
        sources += cite(self.facts, [row.registration])
        return Node(label=label, formula=formula, assumption=assumption, sources=sources)

    def _cite_declarations(self, day: date, items: Ints) -> list[Citation]:
        """Cite the message and the line of the file that declared each of some contract quantities.

        `items` are indexes into the day's list of declared quantities.
        """
        declared = self.grids(day).contracts.declared
        message_receipts = declared["receipt"][items].tolist()
        lines = declared["line"][items].tolist()
        return list(map(self._cite_row, message_receipts, lines))

    def _declared_items(self, day: date, slot: int, key: int) -> Ints:
        """Return the indexes of one contract's declared quantities in an interval."""
        declared = self.grids(day).contracts.declared
        items = declared.in_interval(slot)
        of_contract: Ints = items[declared.key[items] == key]
        return of_contract

    def cite_contract(self, day: date, slot: int, key: int) -> list[Citation]:
        return self._cite_declarations(day, self._declared_items(day, slot, key))

    def cite_purchases(self, day: date, slot: int, column: int) -> list[Citation]:
        """Cite every contract that a resource bought in an interval."""
        return self._cite_declarations(day, self.grids(day).contracts.items(column, slot, "buyer"))

    def contract_nodes(self, day: date, slot: int, key: int) -> Iterator[Node]:
        """Explain each declared row behind a contract's quantity in an interval.

        `key` is the contract's index among the day's contracts. A row that was used as it was
        declared needs no explanation, and gets no node.
        """
        declared = self.grids(day).contracts.declared
        # A long row has an item for each of its five-minute parts. Any one of them identifies it.
        item_of_row = {}
        for item in self._declared_items(day, slot, key).tolist():
            row = (declared["slot"][item], declared["receipt"][item])
            item_of_row[row] = item
        for item in item_of_row.values():
            if node := self._contract_node(day, key, item):
                yield node

    def _contract_node(self, day: date, key: int, item: int) -> Node | None:
        """Explain how a declared row was spread or shared, or return None if it was used as is."""
        grids = self.grids(day)
        declared = grids.contracts.declared
        seller, buyer, buying_participant, reference = CONTRACTS.ids_in(declared.keys[key])
        interval_minutes = SLOT_MINUTES * grids.step
        minutes = int(declared.minutes[item]) or interval_minutes
        if minutes == interval_minutes and not buying_participant and not reference:
            return None
        steps = []
        if minutes > interval_minutes:
            steps.append(_SPREAD)
        if buying_participant:
            steps.append(_SHARED)
        destination = buyer or buying_participant
        if reference:
            destination += f" at {reference}"
        mwh = Quantity(int(declared["row_mwh"][item]))
        end = Interval.at(day, declared["slot"][item])
        return Node(
            label=f"{mwh} MWh declared from {seller} to {destination} for the {minutes} minutes"
            f" to {end}",
            formula=", then ".join(steps) or None,
            sources=[self._cite_row(int(declared.receipt[item]), int(declared["line"][item]))],
        )


def _row_identity(part: Contribution) -> tuple[str, int, int, int]:
    """Return a key that is equal for the five-minute parts of one row under one registration."""
    return (
        part.grid.keys[part.column],
        part.field("slot"),
        part.field("receipt"),
        part.registration or 0,
    )


def _net_of_channels(row: Contribution) -> str:
    """Write a meter row's net injection in MWh, in the direction that its registration gives."""
    received = f"{Quantity(row.field('received_kwh'))} kWh received"
    delivered = f"{Quantity(row.field('delivered_kwh'))} kWh delivered"
    net = f"({received} − {delivered})" if row.sign > 0 else f"({delivered} − {received})"
    if row.grid.has_multipliers and row.field("multiplier") != MILLION:
        net += f" × multiplier {Quantity(row.field('multiplier'))}"
    return f"{net} / 1000"
