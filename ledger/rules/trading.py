"""Trading amounts outside an intervention, and the charges by which the surplus is shared (NSS 2, 5.1)."""

from collections.abc import Iterator

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.rules.stretch import OUTSIDE, Contracts, Rule, Stretch, Term, columns_of

_EX_ANTE = "X is the ex-ante price where one is given, else the price"
ENERGY = Rule("energy", "NSS 2.1", "price × MWh")
SOLD = Rule("energy", "NSS 2.1", "X(seller) × −MWh sold by contract", _EX_ANTE)
BOUGHT = Rule("energy", "NSS 2.1", "X(buyer) × MWh bought by contract", _EX_ANTE)
LINE_RENTAL = Rule("line_rental", "APDM footnote 7", "(X(buyer) − X(seller)) × −MWh of contract", _EX_ANTE)
RENTAL_PAID = Rule("lrcc", "NSS 5.1", "line rental paid: (X(buyer) − X(seller)) × MWh of contract", _EX_ANTE)
SPOT_CHARGES = Rule(
    "lrcc",
    "NSS 5.1",
    "(loss + congestion) × max(0, withdrawal − contracts bought)",
    "loss and congestion on spot purchases count as LRCC; a gap between regions' marginal prices does not",
)


def by_payer(stretch: Stretch, contracts: Contracts) -> Iterator[tuple[Ints, Ints]]:
    """Each side with the MWh on which it pays: as declared, unless only one is a direct member."""
    seller_direct, buyer_direct = stretch.direct[contracts.seller], stretch.direct[contracts.buyer]
    seller_pays = np.where(seller_direct == buyer_direct, contracts.seller_pays, seller_direct)
    sellers_part = contracts.mwh * seller_pays
    yield contracts.seller, sellers_part
    yield contracts.buyer, contracts.mwh - sellers_part


def prices_needed(stretch: Stretch) -> Mask:
    """Outside an intervention, a reading or a contract needs a price unless it is zero."""
    needed: Mask = stretch.mwh != 0
    contracts = stretch.contracts
    if len(contracts.seller):
        rows, pairs = np.nonzero(contracts.mwh)
        needed[rows, contracts.seller[pairs]] = needed[rows, contracts.buyer[pairs]] = True
    needed &= stretch.area == OUTSIDE
    return needed


def trading_terms(stretch: Stretch) -> Iterator[Term]:
    outside = stretch.area == OUTSIDE
    if not outside.any():
        return
    resources = np.flatnonzero(outside)
    yield Term(ENERGY, resources, columns_of(stretch.price, outside), columns_of(stretch.mwh, outside))

    spot = np.maximum(stretch.withdrawal - stretch.per_resource(stretch.contracts.buyer), 0)
    yield Term(
        SPOT_CHARGES, resources, columns_of(stretch.loss_and_congestion, outside), columns_of(spot, outside)
    )

    contracts = stretch.contracts.only(outside[stretch.contracts.seller] & outside[stretch.contracts.buyer])
    at_seller, at_buyer = (stretch.ex_ante.take(side, axis=1) for side in (contracts.seller, contracts.buyer))
    yield Term(SOLD, contracts.seller, at_seller, -contracts.mwh, contracts)
    yield Term(BOUGHT, contracts.buyer, at_buyer, contracts.mwh, contracts)
    rental = at_buyer - at_seller
    for payer, mwh in by_payer(stretch, contracts):
        yield Term(LINE_RENTAL, payer, rental, -mwh, contracts)
        yield Term(RENTAL_PAID, payer, rental, mwh, contracts)
