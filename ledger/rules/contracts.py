"""Bilateral contracts: which resources take them, and who pays for carrying them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ledger.rules.arrays import Ints, Mask, split_rows

NO_REFERENCE = -1


@dataclass(frozen=True)
class Contracts:
    """An item for each contract and interval with a quantity. A table by pair would be empty where pairs change."""

    row: Ints  # its interval, in the tables of the stretch
    seller: Ints  # the resource's column
    buyer: Ints
    mwh: Ints
    seller_pays: Mask  # as declared
    reference: Ints  # the node's column, or NO_REFERENCE
    at_reference: Ints  # X there
    key: Ints  # of the declared rows that it comes from

    def __len__(self) -> int:
        return len(self.row)

    def only(self, chosen: Mask) -> "Contracts":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, index: Ints) -> "Contracts":
        return Contracts(**{each.name: getattr(self, each.name)[index] for each in fields(self)})

    @staticmethod
    def joined(parts: Sequence["Contracts"]) -> "Contracts":
        names = [each.name for each in fields(Contracts)]
        return Contracts(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        )

    def at(self, table: Ints, side: Ints) -> Ints:
        """Each item's figure in a table of intervals and resources."""
        cells: Ints = self.row * table.shape[1] + side
        return table.take(cells)


def payer(contracts: Contracts, direct: Mask, seller_pays: Mask) -> Ints:
    """The side that was named, unless only one of the two is a direct member (APDM footnote 7)."""
    seller_direct, buyer_direct = direct[contracts.seller], direct[contracts.buyer]
    seller_pays = (seller_direct & ~buyer_direct) | (seller_pays & (seller_direct == buyer_direct))
    return np.where(seller_pays, contracts.seller, contracts.buyer)


def shares_its_rental(contracts: Contracts, direct: Mask) -> Mask:
    """A reference node divides the line rental, unless only one side is a direct member."""
    shared: Mask = contracts.reference != NO_REFERENCE
    return (
        shared & (direct[contracts.seller] == direct[contracts.buyer]) if shared.any() else shared
    )


def bears_the_differential(contracts: Contracts, direct: Mask) -> Ints:
    """With a reference node, the seller if that is the buyer's node, and else the buyer."""
    return payer(
        contracts, direct, contracts.seller_pays | (contracts.reference == contracts.buyer)
    )


def shared_by_withdrawal(
    row: Ints, participant: Ints, mwh: Ints, owner: Ints, withdrawal: Ints
) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Splits what participants bought among their resources, by what those withdrew in the interval.

    If none did, it goes to the first; columns are in the order of ids. Gives parts as their items, resources
    and MWh. An item whose participant owns nothing has no part.
    """
    by_owner = np.argsort(owner, kind="stable")
    first, stop = (
        np.searchsorted(owner[by_owner], participant, side) for side in ("left", "right")
    )
    owned = stop - first
    for count in np.unique(
        owned[owned > 0]
    ).tolist():  # those with equally many resources make one table
        items = np.flatnonzero(owned == count)
        resources = by_owner[first[items, None] + np.arange(count)]
        weights = withdrawal[row[items, None], resources]
        weights[:, 0] += ~weights.any(axis=1)
        shares = split_rows(mwh[items], weights)
        item, place = np.nonzero(shares)
        yield items[item], resources[item, place], shares[item, place]
