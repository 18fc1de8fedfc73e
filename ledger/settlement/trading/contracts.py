"""One trading date's contracts, totalled by interval and assigned to buying resources."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import CONTRACTS, PAYERS
from ledger.rules.arrays import Ints, Mask, sums_by
from ledger.rules.calendar import SLOTS
from ledger.rules.contracts import NO_REFERENCE, Contracts, share_by_withdrawal
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import OwnershipLayout, Registry
from ledger.settlement.facts.stored_rows import StoredRows, describe_key
from ledger.settlement.trading.declared import DeclaredContracts, split_contract_keys
from ledger.settlement.trading.problems import DataProblem, DataProblems

ContractSide = Literal["seller", "buyer"]


class _IntervalQuantities(NamedTuple):
    """Parallel lists, with an item for each contract and interval that has a quantity."""

    key: Ints
    slot: Ints
    mwh: Ints
    seller_pays: Mask

    def select(self, chosen: Mask) -> "_IntervalQuantities":
        if chosen.all():
            return self
        return _IntervalQuantities(
            self.key[chosen], self.slot[chosen], self.mwh[chosen], self.seller_pays[chosen]
        )


class DayContracts:
    """A day's contracts. Quantities are in millionths of a MWh, in each interval's last slot."""

    def __init__(
        self, facts: Facts, registry: Registry, day: date, step: int, readings: Ints
    ) -> None:
        """Read the day's winning contract rows, and number the parties that they name.

        `readings` is a (SLOTS, resources) table, by which a participant's purchase is shared.
        """
        self._registry = registry
        self._day = day
        self._step = step
        self._readings = readings
        self._resource_count = len(registry.resources)
        self.declared = DeclaredContracts(StoredRows(facts, CONTRACTS, day), step)
        self.parties = split_contract_keys(self.declared.keys, registry)
        self.have_references = bool((self.parties.reference != NOBODY).any())

    def __bool__(self) -> bool:
        return len(self.declared) > 0

    @lazy
    def _quantities(self) -> _IntervalQuantities:
        """Each contract's non-zero quantity in each interval, separately for each payer."""
        declared = self.declared
        seller_pays = declared["payer"] == PAYERS.index("seller")
        quantities = _IntervalQuantities(declared.key, declared.slot, declared.mwh, seller_pays)
        if declared.span > 1:
            quantities = _add_up_intervals(quantities, declared.span)
        is_counted = quantities.mwh != 0
        if self._step > 1:
            is_counted &= quantities.slot % self._step == self._step - 1
        return quantities.select(is_counted)

    def _quantities_during(self, slots: range) -> _IntervalQuantities:
        """Return the contract quantities that fall in a range of the day's intervals."""
        quantities = self._quantities
        is_whole_day = len(slots) * slots.step == SLOTS
        if is_whole_day:
            return quantities
        return quantities.select((slots.start <= quantities.slot) & (quantities.slot < slots.stop))

    @lazy
    def _buying_owner(self) -> Ints:
        """For each key, its buying participant's index in `Registry.owners`.

        A key with no such participant, or one that never owned a resource, gets an unused index.
        """
        owner_index = {name: index for index, name in enumerate(self._registry.owners)}
        unused_index = len(owner_index)
        by_name = [owner_index.get(name, unused_index) for name in self.parties.names]
        # The extra last item is the one that the index NOBODY (-1) selects.
        return np.array([*by_name, unused_index])[self.parties.participant]

    @lazy
    def _has_known_resources(self) -> Mask:
        """For each key, whether its seller and its buying resource are in the registry."""
        is_seller_known = self.parties.seller < self._resource_count
        return is_seller_known & (self.parties.buyer < self._resource_count)

    def between_resources(self, slots: range, layout: OwnershipLayout) -> Contracts:
        """Return the contracts in a range of intervals, each between two resources.

        The prices at reference nodes are left as zero, for the caller to fill in.
        """
        quantities = self._quantities_during(slots)
        if not self._has_known_resources.all():
            quantities = quantities.select(self._has_known_resources[quantities.key])
        key = quantities.key
        if self.have_references:
            reference = self.parties.reference[key]
        else:
            reference = np.broadcast_to(NO_REFERENCE, len(key))
        contracts = Contracts(
            row=(quantities.slot - slots.start) // slots.step,
            seller=self.parties.seller[key],
            buyer=self.parties.buyer[key],
            mwh=quantities.mwh,
            seller_pays=quantities.seller_pays,
            reference=reference,
            at_reference=np.broadcast_to(np.int64(0), len(key)),
            key=key,
        )
        return self._share_among_resources(contracts, slots, layout)

    def _share_among_resources(
        self, contracts: Contracts, slots: range, layout: OwnershipLayout
    ) -> Contracts:
        """Replace each contract to a participant with one to each of its withdrawing resources.

        In each interval, the quantity is split in proportion to what those resources withdrew.
        Contracts that already name a buying resource are kept as they are.
        """
        # Such a contract names no buying resource.
        is_to_participant = contracts.buyer == NOBODY
        if not is_to_participant.any():
            return contracts
        unshared = contracts.only(is_to_participant)
        withdrawal = -np.minimum(self._readings[slots.start : slots.stop : slots.step], 0)
        shares = share_by_withdrawal(
            row=unshared.row,
            participant=self._buying_owner[unshared.key],
            mwh=unshared.mwh,
            owner=layout.owner,
            withdrawal=withdrawal,
        )
        shared = [
            replace(unshared.take(items), buyer=buyer, mwh=mwh) for items, buyer, mwh in shares
        ]
        return Contracts.joined([contracts.only(~is_to_participant), *shared])

    def _sum_into_table(self, slot: Ints, column: Ints, mwh: Ints) -> Ints:
        """Add up a list of quantities into a (SLOTS, resources) table."""
        cells = slot * self._resource_count + column
        sums = sums_by(cells, mwh, SLOTS * self._resource_count)
        return sums.reshape(SLOTS, self._resource_count)

    @lazy
    def sold(self) -> Ints:
        """A (SLOTS, resources) table of the total that each resource sold."""
        quantities = self._quantities.select(self._has_known_resources[self._quantities.key])
        sellers = self.parties.seller[quantities.key]
        return self._sum_into_table(quantities.slot, sellers, quantities.mwh)

    @lazy
    def bought(self) -> Ints:
        """A (SLOTS, resources) table of what each resource bought, directly or as a share."""
        bought = np.zeros((SLOTS, self._resource_count), np.int64)
        for slots, layout in self._registry.layouts(self._day, self._step):
            contracts = self.between_resources(slots, layout)
            slot = slots.start + contracts.row * slots.step
            bought += self._sum_into_table(slot, contracts.buyer, contracts.mwh)
        return bought

    def by_pair(self) -> dict[tuple[str, str], int]:
        """Return the day's non-zero total for each seller and declared buyer or participant.

        A contract names either the buyer's resource or, with no resource, the buying participant.
        Totals are in millionths of a MWh.
        """
        parties = self.parties
        name_count = len(parties.names)
        buyer = np.where(parties.buyer == NOBODY, parties.participant, parties.buyer)
        # Pack each seller and buyer into one integer, so that equal pairs can be grouped.
        pairs, pair_of_key = np.unique(parties.seller * name_count + buyer, return_inverse=True)
        totals = sums_by(pair_of_key[self.declared.key], self.declared.mwh, len(pairs))
        sellers, buyers = np.divmod(pairs[totals != 0], name_count)
        names = np.array(parties.names, object)
        named_pairs = zip(names[sellers], names[buyers], strict=True)
        return dict(zip(named_pairs, totals[totals != 0].tolist(), strict=True))

    def items(self, column: int, slot: int, side: ContractSide) -> Ints:
        """Return the items of `declared` in an interval that have this resource on one side.

        The buying side includes the contracts to the participant that owns the resource.
        """
        items = self.declared.in_interval(slot)
        key = self.declared.key[items]
        if side == "seller":
            is_party = self.parties.seller[key] == column
        else:
            owner = self._registry.layout_at(self._day, slot).owner[column]
            is_party = (self.parties.buyer[key] == column) | (self._buying_owner[key] == owner)
        return items[np.flatnonzero(is_party)]

    def receipts(
        self, column: int, slots: Sequence[int] = range(SLOTS), side: ContractSide = "seller"
    ) -> list[int]:
        """Return the receipts of the messages behind a resource's contracts in some intervals."""
        found: set[int] = set()
        for slot in slots:
            found.update(self.declared.receipt[self.items(column, slot, side)].tolist())
        return sorted(found)

    def find_conflicts(
        self, column: int, slots: Sequence[int] = range(SLOTS), side: ContractSide = "seller"
    ) -> list[Diagnostic]:
        """Describe the first conflict in a resource's contracts. The list may be empty."""
        if not self.declared.conflicts:
            return []
        for slot in slots:
            for item in self.items(column, slot, side).tolist():
                if item in self.declared.conflicts:
                    return [self.declared.describe_conflict(item)]
        return []

    def check(self, problems: DataProblems) -> None:
        """Record conflicts, rows off the hour, and parties that are not in service."""
        declared = self.declared
        if not declared:
            return
        if declared.conflicts:
            earliest = min(declared.conflicts, key=declared.slot.item)
            conflict = declared.describe_conflict(earliest, len(declared.conflicts))
            problems.hold_reasons.append(conflict)
        if self._step > 1:
            is_off = (declared.minutes == 0) & (declared["slot"] % self._step != self._step - 1)
            problems.add_list(
                DataProblem.OFF_THE_HOUR,
                declared.slot[is_off],
                declared.key[is_off],
                lambda key: describe_key(CONTRACTS, declared.keys[key]),
                self._day,
            )
        for slots, layout in self._registry.layouts(self._day, self._step):
            self._check_parties(problems, slots, layout)

    def _check_parties(self, problems: DataProblems, slots: range, layout: OwnershipLayout) -> None:
        """Record the contracts in these slots whose seller or buyer has no resource in service."""
        parties = self.parties
        # By name. The extra last item is selected by NOBODY (-1), which is not a problem.
        is_out_of_service = np.ones(len(parties.names) + 1, bool)
        is_out_of_service[: self._resource_count] = layout.owner == NOBODY
        is_out_of_service[NOBODY] = False
        checks = [
            (DataProblem.UNREGISTERED_RESOURCE, party, is_out_of_service[party])
            for party in (parties.seller, parties.buyer)
        ]
        names_a_participant = parties.participant != NOBODY
        if names_a_participant.any():
            owns_nothing = names_a_participant & ~np.isin(self._buying_owner, layout.owner)
            checks.append((DataProblem.BUYER_WITHOUT_RESOURCE, parties.participant, owns_nothing))
        for problem, party, key_has_problem in checks:
            if key_has_problem.any():
                quantities = self._quantities_during(slots)
                affected = quantities.select(key_has_problem[quantities.key])
                name_of = parties.names.__getitem__
                problems.add_list(problem, affected.slot, party[affected.key], name_of, self._day)


def _add_up_intervals(quantities: _IntervalQuantities, span: int) -> _IntervalQuantities:
    """Add up the five-minute quantities with the same key, payer and interval of `span` slots."""
    last_slot = quantities.slot // span * span + span - 1
    terms = quantities.key * len(PAYERS) + quantities.seller_pays
    groups, group_of_item = np.unique(terms * SLOTS + last_slot, return_inverse=True)
    group_terms, slot = np.divmod(groups, SLOTS)
    key, seller_pays = np.divmod(group_terms, len(PAYERS))
    mwh = sums_by(group_of_item, quantities.mwh, len(groups))
    return _IntervalQuantities(key, slot, mwh, seller_pays.astype(bool))
