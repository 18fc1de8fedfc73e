"""Trading amounts outside an intervention, and the charges by which the surplus is shared (NSS 2, 5.1)."""

from collections.abc import Iterator

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.rules.contracts import Contracts, payer, shares_its_rental
from ledger.rules.interval_range import (
    OUTSIDE,
    AnyTerm,
    ContractTerm,
    IntervalRange,
    Rule,
    Term,
    columns_of,
)

_EX_ANTE = "X is the ex-ante price where one is given, else the price"
ENERGY = Rule("energy", "NSS 2.1", "price × MWh")
SOLD = Rule("energy", "NSS 2.1", "X(seller) × −MWh sold by contract", _EX_ANTE)
BOUGHT = Rule("energy", "NSS 2.1", "X(buyer) × MWh bought by contract", _EX_ANTE)
LINE_RENTAL = Rule(
    "line_rental", "APDM footnote 7", "(X(buyer) − X(seller)) × −MWh of contract", _EX_ANTE
)
RENTAL_PAID = Rule(
    "lrcc", "NSS 5.1", "line rental paid: (X(buyer) − X(seller)) × MWh of contract", _EX_ANTE
)
_DIVIDED = "the seller pays the line rental as far as the reference node, and the buyer the rest"
SELLERS_RENTAL = Rule(
    "line_rental", "APDM footnote 7", "(X(reference) − X(seller)) × −MWh of contract", _DIVIDED
)
BUYERS_RENTAL = Rule(
    "line_rental", "APDM footnote 7", "(X(buyer) − X(reference)) × −MWh of contract", _DIVIDED
)
SELLERS_RENTAL_PAID = Rule(
    "lrcc", "NSS 5.1", "line rental paid: (X(reference) − X(seller)) × MWh of contract", _DIVIDED
)
BUYERS_RENTAL_PAID = Rule(
    "lrcc", "NSS 5.1", "line rental paid: (X(buyer) − X(reference)) × MWh of contract", _DIVIDED
)
SPOT_CHARGES = Rule(
    "lrcc",
    "NSS 5.1",
    "(loss + congestion) × max(0, withdrawal − contracts bought)",
    "loss and congestion on spot purchases count as LRCC; a gap between regions' marginal prices does not",
)


def prices_needed(stretch: IntervalRange) -> Mask:
    """Outside an intervention, a reading or a contract needs a price unless it is zero."""
    needed: Mask = stretch.mwh != 0
    contracts = stretch.contracts
    needed[contracts.row, contracts.seller] = needed[contracts.row, contracts.buyer] = True
    needed &= stretch.area == OUTSIDE
    return needed


def reference_prices_needed(stretch: IntervalRange) -> Contracts:
    """The contracts whose line rental is divided at their reference node."""
    contracts = _outside_any_area(stretch)
    return contracts.only(shares_its_rental(contracts, stretch.direct))


def _outside_any_area(stretch: IntervalRange) -> Contracts:
    outside, contracts = stretch.area == OUTSIDE, stretch.contracts
    return (
        contracts
        if outside.all()
        else contracts.only(outside[contracts.seller] & outside[contracts.buyer])
    )


def trading_terms(stretch: IntervalRange) -> Iterator[AnyTerm]:
    outside = stretch.area == OUTSIDE
    if not outside.any():
        return
    resources = np.flatnonzero(outside)
    yield Term(
        ENERGY, resources, columns_of(stretch.price, outside), columns_of(stretch.mwh, outside)
    )

    spot = stretch.per_resource(stretch.contracts.buyer)
    np.maximum(
        np.subtract(stretch.withdrawal, spot, out=spot), 0, out=spot
    )  # in place, as the table is large
    yield Term(
        SPOT_CHARGES,
        resources,
        columns_of(stretch.loss_and_congestion, outside),
        columns_of(spot, outside),
    )

    contracts = _outside_any_area(stretch)
    at_seller, at_buyer = (
        contracts.at(stretch.ex_ante, side) for side in (contracts.seller, contracts.buyer)
    )
    yield ContractTerm(SOLD, contracts.seller, at_seller, -contracts.mwh, contracts)
    yield ContractTerm(BOUGHT, contracts.buyer, at_buyer, contracts.mwh, contracts)
    yield from _line_rental(contracts, stretch.direct, at_seller, at_buyer)


def _line_rental(
    contracts: Contracts, direct: Mask, at_seller: Ints, at_buyer: Ints
) -> Iterator[ContractTerm]:
    """Whoever pays line rental has it counted toward its LRCC."""
    divided, rental = shares_its_rental(contracts, direct), at_buyer - at_seller
    if divided.any():
        some = contracts.only(divided)
        to_reference, onward = (
            some.at_reference - at_seller[divided],
            at_buyer[divided] - some.at_reference,
        )
        yield from ContractTerm(
            SELLERS_RENTAL, some.seller, to_reference, -some.mwh, some
        ).and_opposite(SELLERS_RENTAL_PAID)
        yield from ContractTerm(BUYERS_RENTAL, some.buyer, onward, -some.mwh, some).and_opposite(
            BUYERS_RENTAL_PAID
        )
        contracts, rental = contracts.only(~divided), rental[~divided]
    pays = payer(contracts, direct, contracts.seller_pays)
    yield from ContractTerm(LINE_RENTAL, pays, rental, -contracts.mwh, contracts).and_opposite(
        RENTAL_PAID
    )
