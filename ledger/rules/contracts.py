"""Bilateral contracts: which resources take them, and who pays for carrying their energy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ledger.rules.arrays import Ints, Mask, split_rows

NO_REFERENCE = -1


@dataclass(frozen=True)
class Contracts:
    """Contract quantities as parallel arrays, with an item for each contract and interval.

    A table by interval and pair would be almost empty in a market whose pairs keep changing.

    Attributes:
        row: The item's interval, as a row of the tables of its `IntervalRange`.
        seller: The selling resource's column in those tables. `buyer` is the buying resource's.
        mwh: The quantity, in millionths of a MWh.
        seller_pays: Whether the declaration names the seller as the payer of the line rental.
        reference: The number of the contract's reference node, or NO_REFERENCE.
        at_reference: The ex-ante price at the reference node.
        key: The number of the declared contract that the item comes from.
    """

    row: Ints
    seller: Ints
    buyer: Ints
    mwh: Ints
    seller_pays: Mask
    reference: Ints
    at_reference: Ints
    key: Ints

    def __len__(self) -> int:
        return len(self.row)

    def only(self, chosen: Mask) -> "Contracts":
        """Return the items for which the mask is true."""
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, index: Ints) -> "Contracts":
        """Return the items at the given positions."""
        return Contracts(**{field.name: getattr(self, field.name)[index] for field in fields(self)})

    @staticmethod
    def joined(parts: Sequence["Contracts"]) -> "Contracts":
        """Return the items of all the parts, one part after another."""
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(Contracts)
        }
        return Contracts(**arrays)

    def at(self, table: Ints, side: Ints) -> Ints:
        """Look up each item in a table by interval and resource. `side` is `seller` or `buyer`."""
        cells: Ints = self.row * table.shape[1] + side
        return table.take(cells)


def choose_payer(contracts: Contracts, direct: Mask, seller_is_named: Mask) -> Ints:
    """Return the column of the resource that pays for each contract item (APDM footnote 7).

    If only one side is a direct member, that side pays. Otherwise the named side does. `direct`
    has an item for each resource.
    """
    seller_is_direct = direct[contracts.seller]
    buyer_is_direct = direct[contracts.buyer]
    only_seller_is_direct = seller_is_direct & ~buyer_is_direct
    both_are_alike = seller_is_direct == buyer_is_direct
    seller_pays = only_seller_is_direct | (both_are_alike & seller_is_named)
    return np.where(seller_pays, contracts.seller, contracts.buyer)


def has_divided_rental(contracts: Contracts, direct: Mask) -> Mask:
    """Mark the items whose line rental is divided between the two sides at a reference node.

    It is not divided if only one side is a direct member. `direct` has an item for each resource.
    """
    has_reference: Mask = contracts.reference != NO_REFERENCE
    if not has_reference.any():
        return has_reference
    both_are_alike: Mask = direct[contracts.seller] == direct[contracts.buyer]
    return has_reference & both_are_alike


def choose_differential_payer(contracts: Contracts, direct: Mask) -> Ints:
    """Return the column of the resource that pays each item's price differential (APDM 19).

    That is the payer of the line rental. If the reference node is the buyer's own node, the seller
    counts as named, since it carries the energy all the way.
    """
    delivers_at_buyer = contracts.reference == contracts.buyer
    return choose_payer(contracts, direct, contracts.seller_pays | delivers_at_buyer)


def share_by_withdrawal(
    row: Ints, participant: Ints, mwh: Ints, owner: Ints, withdrawal: Ints
) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Split what participants bought among their resources, by those resources' withdrawal.

    If none withdrew in the interval, the first resource takes it all. A participant that owns no
    resource gets no share.

    Args:
        row: Each purchase's interval. `participant` and `mwh` also have an item for each purchase.
        owner: Each resource's participant. Resources are in order of id.
        withdrawal: A table by interval and resource.

    Yields:
        Batches of shares, as three arrays: the purchase's position, the resource and the MWh.
    """
    resources_by_owner = np.argsort(owner, kind="stable")
    sorted_owners = owner[resources_by_owner]
    first_resource = np.searchsorted(sorted_owners, participant, "left")
    resource_counts = np.searchsorted(sorted_owners, participant, "right") - first_resource
    # The purchases of participants with equally many resources are split together, as one table.
    for count in np.unique(resource_counts[resource_counts > 0]).tolist():
        purchases = np.flatnonzero(resource_counts == count)
        resources = resources_by_owner[first_resource[purchases, None] + np.arange(count)]
        weights = withdrawal[row[purchases, None], resources]
        none_withdrew = ~weights.any(axis=1)
        weights[none_withdrew, 0] = 1
        shares = split_rows(mwh[purchases], weights)
        share_rows, share_columns = np.nonzero(shares)
        yield (
            purchases[share_rows],
            resources[share_rows, share_columns],
            shares[share_rows, share_columns],
        )
