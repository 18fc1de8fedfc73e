"""Trading amounts outside an intervention (NSS 2), and the LRCC that shares the surplus (NSS 5.1).

LRCC stands for line rental and congestion charges.
"""

from collections.abc import Iterator

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.rules.contracts import Contracts, choose_payer, has_divided_rental
from ledger.rules.interval_range import (
    OUTSIDE,
    AnyTerm,
    ContractTerm,
    IntervalRange,
    Rule,
    Term,
    select_columns,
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
    "loss and congestion on spot purchases count as LRCC;"
    " a gap between regions' marginal prices does not",
)


def prices_needed(intervals: IntervalRange) -> Mask:
    """Mark where a market price is needed: outside any area, for a reading or a contract.

    A reading of zero needs none. The result is by interval and resource.
    """
    needed: Mask = intervals.mwh != 0
    contracts = intervals.contracts
    needed[contracts.row, contracts.seller] = True
    needed[contracts.row, contracts.buyer] = True
    needed &= intervals.area == OUTSIDE
    return needed


def reference_prices_needed(intervals: IntervalRange) -> Contracts:
    """Return the contracts that need a price at their reference node, to divide the line rental."""
    contracts = _select_market_contracts(intervals)
    return contracts.only(has_divided_rental(contracts, intervals.direct))


def _select_market_contracts(intervals: IntervalRange) -> Contracts:
    """Return the contracts whose seller and buyer are both outside any intervention."""
    outside = intervals.area == OUTSIDE
    contracts = intervals.contracts
    if outside.all():
        return contracts
    return contracts.only(outside[contracts.seller] & outside[contracts.buyer])


def trading_terms(intervals: IntervalRange) -> Iterator[AnyTerm]:
    """Yield the terms of the resources outside any intervention.

    They are the energy at its price, the LRCC on spot purchases, the netting of contracts, and the
    contracts' line rental.
    """
    outside = intervals.area == OUTSIDE
    if not outside.any():
        return
    resources = np.flatnonzero(outside)
    price = select_columns(intervals.price, outside)
    yield Term(ENERGY, resources, price, select_columns(intervals.mwh, outside))

    charges = select_columns(intervals.loss_and_congestion, outside)
    spot_purchases = select_columns(_calculate_spot_purchases(intervals), outside)
    yield Term(SPOT_CHARGES, resources, charges, spot_purchases)

    contracts = _select_market_contracts(intervals)
    at_seller = contracts.at(intervals.ex_ante, contracts.seller)
    at_buyer = contracts.at(intervals.ex_ante, contracts.buyer)
    yield ContractTerm(SOLD, contracts.seller, at_seller, -contracts.mwh, contracts)
    yield ContractTerm(BOUGHT, contracts.buyer, at_buyer, contracts.mwh, contracts)
    yield from _line_rental_terms(contracts, intervals.direct, at_seller, at_buyer)


def _calculate_spot_purchases(intervals: IntervalRange) -> Ints:
    """Return the withdrawal that contracts do not cover, by interval and resource."""
    # The table is large, so it is changed in place.
    table = intervals.sum_bought()
    np.subtract(intervals.withdrawal, table, out=table)
    np.maximum(table, 0, out=table)
    return table


def _line_rental_terms(
    contracts: Contracts, direct: Mask, at_seller: Ints, at_buyer: Ints
) -> Iterator[ContractTerm]:
    """Yield the terms that charge each contract's line rental, and that count it as LRCC.

    The rental per MWh is the price at the buyer less the price at the seller. `direct` marks the
    resources of direct members.
    """
    rental_per_mwh = at_buyer - at_seller
    is_divided = has_divided_rental(contracts, direct)
    if is_divided.any():
        divided = contracts.only(is_divided)
        yield from _divided_rental_terms(divided, at_seller[is_divided], at_buyer[is_divided])
        contracts = contracts.only(~is_divided)
        rental_per_mwh = rental_per_mwh[~is_divided]
    payer = choose_payer(contracts, direct, contracts.seller_pays)
    rental = ContractTerm(LINE_RENTAL, payer, rental_per_mwh, -contracts.mwh, contracts)
    yield rental
    yield rental.negate(RENTAL_PAID)


def _divided_rental_terms(
    contracts: Contracts, at_seller: Ints, at_buyer: Ints
) -> Iterator[ContractTerm]:
    """Charge sellers the line rental as far as the reference node, and buyers the rest.

    Each charge is followed by the term that counts it as its payer's line rental and congestion
    charges (LRCC).
    """
    to_reference = contracts.at_reference - at_seller
    sellers = ContractTerm(
        SELLERS_RENTAL, contracts.seller, to_reference, -contracts.mwh, contracts
    )
    yield sellers
    yield sellers.negate(SELLERS_RENTAL_PAID)

    from_reference = at_buyer - contracts.at_reference
    buyers = ContractTerm(BUYERS_RENTAL, contracts.buyer, from_reference, -contracts.mwh, contracts)
    yield buyers
    yield buyers.negate(BUYERS_RENTAL_PAID)
