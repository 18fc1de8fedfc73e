"""One trading date's contracts by interval, and between resources."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from ledger.messages.rows import CONTRACTS, PAYERS
from ledger.rules.arrays import Ints, Mask, sums_by
from ledger.rules.calendar import SLOTS
from ledger.rules.contracts import NO_REFERENCE, Contracts, shared_by_withdrawal
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, OwnershipLayout, Registry
from ledger.settlement.trading.declared import Declared, parties_of
from ledger.settlement.trading.problems import Problem, Problems, tie_text
from ledger.settlement.trading.stored_rows import StoredRows

Side = Literal["seller", "buyer"]


class _Totals(NamedTuple):
    """An item for each contract and interval with a quantity."""

    key: Ints
    slot: Ints
    mwh: Ints
    seller_pays: Mask

    def only(self, chosen: Mask) -> "_Totals":
        return self if chosen.all() else _Totals(*(column[chosen] for column in self))  # type: ignore[arg-type]


class DayContracts:
    """Tables have a row for each slot and a column for each resource. An hour's figures are in its last slot."""

    def __init__(
        self, facts: Facts, registry: Registry, day: date, step: int, readings: Ints
    ) -> None:
        self._facts, self._registry, self._day, self._step = facts, registry, day, step
        self._readings, self._width = readings, len(registry.resources)
        rows = StoredRows(facts, CONTRACTS, day)
        self.parties = parties_of(rows.keys, registry)
        self.declared = Declared(rows, self.parties, step)
        self.have_references = bool((self.parties.reference != NOBODY).any())

    def __bool__(self) -> bool:
        return len(self.declared) > 0

    @lazy
    def _totals(self) -> _Totals:
        declared, span = self.declared, self.declared.span
        key, slot, mwh, payer = declared.key, declared.slot, declared.mwh, declared["payer"]
        if span > 1:  # shorter rows add up, as far as they have the same terms
            groups, group = np.unique((key * 2 + payer) * SLOTS + slot // span, return_inverse=True)
            terms, hour = np.divmod(groups, SLOTS)
            (key, payer), slot = np.divmod(terms, 2), hour * span + span - 1
            mwh = sums_by(group, mwh, len(groups))
        totals = _Totals(key, slot, mwh, payer == PAYERS.index("seller"))
        return totals.only(
            (mwh != 0) & (slot % self._step == self._step - 1) if self._step > 1 else mwh != 0
        )

    def _during(self, slots: range) -> _Totals:
        totals = self._totals
        if len(slots) * slots.step == SLOTS:
            return totals
        return totals.only((slots.start <= totals.slot) & (totals.slot < slots.stop))

    @lazy
    def _buying_owner(self) -> Ints:
        """For each key, its participant's index among the owners; past them all, if it has never had a resource."""
        owners = {name: n for n, name in enumerate(self._registry.owners)}
        by_name = np.array(
            [*(owners.get(name, len(owners)) for name in self.parties.names), len(owners)]
        )
        return by_name[self.parties.participant]

    @lazy
    def _is_known(self) -> Mask:
        """For each key, whether the resources that it names have columns."""
        return (self.parties.seller < self._width) & (self.parties.buyer < self._width)

    def between_resources(self, slots: range, layout: OwnershipLayout) -> Contracts:
        """A stretch's contracts, with participants' shared among their resources, and no reference prices yet."""
        parties, totals = self.parties, self._during(slots)
        if not self._is_known.all():
            totals = totals.only(self._is_known[totals.key])
        key, nothing = totals.key, np.broadcast_to(np.int64(0), len(totals.key))
        contracts = Contracts(
            row=(totals.slot - slots.start) // slots.step,
            seller=parties.seller[key],
            buyer=parties.buyer[key],
            mwh=totals.mwh,
            seller_pays=totals.seller_pays,
            reference=parties.reference[key]
            if self.have_references
            else np.broadcast_to(NO_REFERENCE, len(key)),
            at_reference=nothing,
            key=key,
        )
        if not (to_participants := contracts.buyer == NOBODY).any():
            return contracts
        whole = contracts.only(to_participants)
        withdrawal = -np.minimum(self._readings[slots.start : slots.stop : slots.step], 0)
        shares = shared_by_withdrawal(
            whole.row, self._buying_owner[whole.key], whole.mwh, layout.owner, withdrawal
        )
        parts = [replace(whole.take(items), buyer=buyer, mwh=mwh) for items, buyer, mwh in shares]
        return Contracts.joined([contracts.only(~to_participants), *parts])

    def _table(self, slot: Ints, column: Ints, mwh: Ints) -> Ints:
        return sums_by(slot * self._width + column, mwh, SLOTS * self._width).reshape(
            SLOTS, self._width
        )

    @lazy
    def sold(self) -> Ints:
        totals = self._totals.only(self._is_known[self._totals.key])
        return self._table(totals.slot, self.parties.seller[totals.key], totals.mwh)

    @lazy
    def bought(self) -> Ints:
        bought = np.zeros((SLOTS, self._width), np.int64)
        for slots, layout in self._registry.layouts(self._day, self._step):
            contracts = self.between_resources(slots, layout)
            bought += self._table(
                slots.start + contracts.row * slots.step, contracts.buyer, contracts.mwh
            )
        return bought

    def by_pair(self) -> dict[tuple[str, str], int]:
        """The day's MWh as declared. The buyer is a resource or a participant."""
        declared, parties = self.declared, self.parties
        buyer = np.where(parties.buyer == NOBODY, parties.participant, parties.buyer)
        pairs, pair = np.unique(parties.seller * len(parties.names) + buyer, return_inverse=True)
        mwh = sums_by(pair[declared.key], declared.mwh, len(pairs))
        sellers, buyers = np.array(parties.names, object)[
            np.array(np.divmod(pairs[mwh != 0], len(parties.names)))
        ]
        return dict(zip(zip(sellers, buyers, strict=True), mwh[mwh != 0].tolist(), strict=True))

    def items(self, column: int, slot: int, side: Side) -> Ints:
        """Those of `declared` that a resource sells or may buy in an interval."""
        items = self.declared.in_interval(slot)
        key = self.declared.key[items]
        if side == "seller":
            return items[np.flatnonzero(self.parties.seller[key] == column)]
        owner = self._registry.layout_at(self._day, slot).owner[column]
        return items[
            np.flatnonzero((self.parties.buyer[key] == column) | (self._buying_owner[key] == owner))
        ]

    def receipts(
        self, column: int, slots: Sequence[int] = range(SLOTS), side: Side = "seller"
    ) -> list[int]:
        receipt = self.declared.receipt
        return sorted(
            {each for slot in slots for each in receipt[self.items(column, slot, side)].tolist()}
        )

    def ties(
        self, column: int, slots: Sequence[int] = range(SLOTS), side: Side = "seller"
    ) -> list[str]:
        """The first tie in a resource's contracts, in words, if there is one."""
        for slot in slots if self.declared.ties else ():
            for item in self.items(column, slot, side).tolist():
                if item in self.declared.ties:
                    return [self._tie(item, 1)]
        return []

    def _name(self, key: int) -> str:
        seller, buyer, participant, _ = CONTRACTS.ids_in(self.declared.keys[key])
        return f"{seller} to {buyer or participant}"

    def _tie(self, item: int, count: int) -> str:
        declared = self.declared
        what = f"contracts of {self._name(declared.key[item])}"
        return tie_text(
            self._facts, declared.ties[item], what, self._day, declared.slot[item], count
        )

    def check(self, problems: Problems) -> None:
        declared, day = self.declared, self._day
        if declared.ties:
            problems.holds.append(
                self._tie(min(declared.ties, key=declared.slot.item), len(declared.ties))
            )
        if self._step > 1:
            off = (declared.minutes == 0) & (declared["slot"] % self._step != self._step - 1)
            problems.add_each(
                Problem.OFF_THE_HOUR, declared.slot[off], declared.key[off], self._name, day
            )
        for slots, layout in self._registry.layouts(day, self._step) if self else ():
            self._check_parties(problems, slots, layout)

    def _check_parties(self, problems: Problems, slots: range, layout: OwnershipLayout) -> None:
        parties = self.parties
        idle = np.ones(
            len(parties.names) + 1, bool
        )  # by name; the last is for one that is not given
        idle[: self._width], idle[NOBODY] = layout.owner == NOBODY, False
        suspects = [
            (Problem.UNREGISTERED, side, idle[side]) for side in (parties.seller, parties.buyer)
        ]
        if (named := parties.participant != NOBODY).any():
            owns_nothing = named & ~np.isin(self._buying_owner, layout.owner)
            suspects.append((Problem.BUYER_OWNS_NOTHING, parties.participant, owns_nothing))
        for problem, side, wrong in suspects:
            if wrong.any():
                totals = self._during(slots)
                totals = totals.only(wrong[totals.key])
                problems.add_each(
                    problem, totals.slot, side[totals.key], parties.names.__getitem__, self._day
                )
