"""The rows behind an interval's figures, down to each meter's own row and line."""

from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from itertools import groupby

from msgspec.structs import replace

from ledger.audit.explanation import Node, Source, sources
from ledger.messages.rows import CONTRACTS, FLOWS, METER_DATA, PRICES, SCHEDULES, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.money import Quantity
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.readings import Contribution

_SPREAD = "spread evenly over five-minute intervals, the odd millionths to the earliest"
_SHARED = (
    "shared among the buyer's resources by what they withdrew, or else given to the first by id"
)


class RowFinder:
    """Reads trading dates again, and keeps the last few."""

    def __init__(self, facts: Facts, registry: Registry, allow_gaps: bool) -> None:
        self.facts, self.registry = facts, registry
        self.on = lru_cache(8)(lambda day: DayGrids(facts, registry, day, allow_gaps))
        self._source = lru_cache(2**14)(self._source_of)  # most formulas cite the same rows

    def _source_of(self, receipt: int, line: int) -> Source:
        sender = self.facts.senders[receipt]
        return Source(
            sender.source,
            sender.id,
            str(replace(sender.origin, offset=line) if line else sender.origin),
        )

    def _cell(self, kind: RowKind, day: date, slot: int, column: int) -> list[Source]:
        grid = self.on(day).grid(kind)
        if column == NOBODY or not grid.present[slot, column]:
            return []
        return [self._source(int(grid["receipt"][slot, column]), int(grid["line"][slot, column]))]

    def price(self, day: date, slot: int, column: int) -> list[Source]:
        return self._cell(PRICES, day, slot, column)

    def reference_price(self, day: date, slot: int, key: int) -> list[Source]:
        grids = self.on(day)
        return self.price(
            day, slot, int(grids.price_columns[grids.contracts.parties.reference[key]])
        )

    def flows(self, day: date, slot: int) -> list[Source]:
        columns = range(len(self.on(day).grid(FLOWS).keys))
        return [source for column in columns for source in self._cell(FLOWS, day, slot, column)]

    def is_scheduled(self, day: date, slot: int, column: int) -> bool:
        grids = self.on(day)
        return grids.allow_gaps and bool(grids.scheduled[slot, column])

    def reading(self, day: date, slot: int, column: int) -> list[Source]:
        if self.is_scheduled(day, slot, column):
            return self._cell(SCHEDULES, day, slot, column)
        found = self.on(day).readings.contributions(column, [slot])
        return [self._source(each("receipt"), each("line")) for each in found]

    def reading_rows(self, day: date, slot: int, column: int) -> Iterator[Node]:
        """A node for each row that went into a reading, unless the reading simply is that row."""
        grids = self.on(day)
        found = (
            []
            if self.is_scheduled(day, slot, column)
            else [*grids.readings.contributions(column, [slot])]
        )
        if all(
            each.grid.kind is not METER_DATA and each("minutes") in (0, 5 * grids.step)
            for each in found
        ):
            return
        for _, group in groupby(sorted(found, key=self._row), self._row):
            yield self._reading_row(day, [*group])

    @staticmethod
    def _row(each: Contribution) -> tuple[str, int, int, int]:
        return each.grid.keys[each.column], each("slot"), each("receipt"), each.registration or 0

    def _reading_row(self, day: date, parts: list[Contribution]) -> Node:
        row, mwh = parts[0], Quantity(sum(each.sign * each("mwh") for each in parts))
        name, end = row.grid.keys[row.column], Interval.at(day, row("slot"))
        minutes = row("minutes") or 5 * self.on(day).step
        node = Node(
            label=f"{mwh} MWh from the reading of {name} for the {minutes} minutes to {end}"
        )
        node.formula = f"{Quantity(row('row_mwh'))} MWh"
        if row.grid.kind is METER_DATA:
            node.label = f"{mwh} MWh from meter {name}'s row for the {minutes} minutes to {end}"
            channels = [
                f"{Quantity(row(f'{each}_kwh'))} kWh {each}" for each in ("received", "delivered")
            ]
            node.formula = f"({' − '.join(channels[:: row.sign])}) / 1000"
            node.assumption = "the row is an estimate" if row("estimated") else None
        if len(parts) < minutes // 5:
            node.formula += f", {_SPREAD}"
        node.sources = [
            self._source(row("receipt"), row("line")),
            *sources(self.facts, [row.registration]),
        ]
        return node

    def _declarations(self, day: date, items: Ints) -> list[Source]:
        declared = self.on(day).contracts.declared
        return list(
            map(self._source, declared.receipt[items].tolist(), declared["line"][items].tolist())
        )

    def _items(self, day: date, slot: int, key: int) -> Ints:
        declared = self.on(day).contracts.declared
        items = declared.in_interval(slot)
        of_key: Ints = items[declared.key[items] == key]
        return of_key

    def contract(self, day: date, slot: int, key: int) -> list[Source]:
        return self._declarations(day, self._items(day, slot, key))

    def bought(self, day: date, slot: int, column: int) -> list[Source]:
        return self._declarations(day, self.on(day).contracts.items(column, slot, "buyer"))

    def contract_rows(self, day: date, slot: int, key: int) -> Iterator[Node]:
        """A node for each declared row behind a quantity, unless the quantity simply is that row."""
        grids = self.on(day)
        declared = grids.contracts.declared
        seller, buyer, participant, reference = CONTRACTS.ids_in(declared.keys[key])
        rows = {
            (declared["slot"][n], declared.receipt[n]): n
            for n in self._items(day, slot, key).tolist()
        }
        for item in rows.values():
            minutes = int(declared.minutes[item]) or 5 * grids.step
            steps = [_SPREAD] * (minutes > 5 * grids.step) + [_SHARED] * bool(participant)
            if steps or reference or minutes < 5 * grids.step:
                yield Node(
                    label=f"{Quantity(int(declared['row_mwh'][item]))} MWh declared from {seller} to"
                    f" {buyer or participant}{f' at {reference}' * bool(reference)} for the {minutes} minutes to"
                    f" {Interval.at(day, declared['slot'][item])}",
                    formula=", then ".join(steps) or None,
                    sources=[
                        self._source(int(declared.receipt[item]), int(declared["line"][item]))
                    ],
                )
