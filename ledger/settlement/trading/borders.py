"""The flows between administered regions and the regions outside the intervention (APDM 14, 15)."""

from collections import defaultdict

import numpy as np

from ledger.messages.rows import FLOWS, KEY_SEPARATOR
from ledger.rules.arrays import Ints, Mask
from ledger.rules.intervention import Border
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import OwnershipLayout
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.problems import DataProblem, DataProblems


class BorderFlows:
    """Reads the flows in a range of intervals that has one layout, and records their problems."""

    def __init__(
        self, grids: DayGrids, slots: range, layout: OwnershipLayout, problems: DataProblems
    ) -> None:
        self._grids = grids
        self._slots = slots
        self._rows = slice(slots.start, slots.stop, slots.step)
        self._layout = layout
        self._problems = problems

    def list_borders(self) -> list[Border]:
        """Return the exports, imports and reference prices for each outside region with a flow."""
        administered = self._layout.administered
        if not administered:
            return []
        flows = self._grids.grid(FLOWS)
        is_crossing = np.zeros(len(flows.keys), bool)
        outward_by_region: dict[str, list[Ints]] = defaultdict(list)
        for column, key in enumerate(flows.keys):
            source, destination = key.split(KEY_SEPARATOR)
            if source in administered and destination not in administered:
                outward_by_region[destination].append(flows["mwh"][self._rows, column])
                is_crossing[column] = True
            elif destination in administered and source not in administered:
                outward_by_region[source].append(-flows["mwh"][self._rows, column])
                is_crossing[column] = True
        self._check_flows(is_crossing)
        return [
            self._build_border(region, np.array(outward_by_region[region]))
            for region in sorted(outward_by_region)
        ]

    def _check_flows(self, is_crossing: Mask) -> None:
        """Record conflicts in the flows that cross the border, and intervals with no such flow.

        A flow is required only if some region with resources in service is not administered.
        """
        flows = self._grids.grid(FLOWS)
        used = np.zeros_like(flows.present)
        used[self._rows] = is_crossing
        self._problems.hold_reasons += flows.summarize_conflicts(used)

        layout = self._layout
        region_indexes = np.unique(layout.region[layout.owner != NOBODY])
        regions_in_service = {self._grids.registry.regions[index] for index in region_indexes}
        if regions_in_service - layout.administered:
            has_flow = np.asarray(flows.present[self._rows][:, is_crossing].any(axis=1))
            name = " and ".join(sorted(layout.administered))
            self._record(DataProblem.NO_FLOW, ~has_flow, name)

    def _build_border(self, region: str, outward: Ints) -> Border:
        """Total the exports to one outside region and the imports from it, in each interval.

        `outward` is a (interconnectors, intervals) table of MWh, in which an import is negative.
        """
        regions = self._grids.registry.regions
        region_index = regions.index(region) if region in regions else len(regions)
        exported = np.maximum(outward, 0).sum(axis=0)
        imported = np.maximum(-outward, 0).sum(axis=0)
        has_flow = np.asarray(outward.any(axis=0))
        return Border(
            region_index, exported, imported, self._read_reference_price(region, has_flow)
        )

    def _read_reference_price(self, region: str, has_flow: Mask) -> Ints:
        """Return the price at a region's reference node by interval, or zeros if it has no node.

        A missing node or price is recorded as a problem in the intervals that have a flow.
        """
        node = self._layout.reference_nodes.get(region)
        if not node:
            self._record(DataProblem.NO_REFERENCE_NODE, has_flow, region)
            return np.zeros(len(self._slots), np.int64)
        prices = self._grids.prices
        column = self._grids.registry.column[node]
        lacks_price = has_flow & ~prices.present[self._rows, column]
        self._record(DataProblem.NO_REFERENCE_PRICE, lacks_price, node)
        return prices["price"][self._rows, column]

    def _record(self, problem: DataProblem, by_interval: Mask, name: str) -> None:
        """Count a problem for a region or a node, in the marked intervals of this range."""
        self._problems.add_table(
            problem, by_interval[:, None], [name], self._grids.day, self._slots
        )
