"""Amounts inside an intervention, and on what crosses its border (APDM 13 to 21).

In the formulas, AP is an administered price, X is an ex-ante price, and W is the mean of an area's
administered prices, weighted by generation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ledger.rules.arrays import BigInts, Ints, Mask, quotients, sum_products
from ledger.rules.contracts import choose_differential_payer
from ledger.rules.interval_range import (
    OUTSIDE,
    REGIONS,
    ContractTerm,
    IntervalRange,
    Rule,
    Term,
    select_columns,
)
from ledger.rules.money import MILLION

GENERATED = Rule(
    "energy",
    "APDM 5, 9",
    "AP × MWh",
    "candidates lie 1 to 52 weeks back, and fewer than four will do",
)
WITHDRAWN = Rule(
    "energy",
    "APDM 15, 17",
    "rate × MWh, where rate = (Σ AP × MWh − exported × W + imported × reference price)"
    " / Σ withdrawal",
    "all declared regions are one area, and each island is another",
)
EXPORT_ADJUSTMENT = Rule(
    "export_adjustment",
    "APDM 15 c",
    "rate × withdrawal, where rate = exported × (reference price − W)"
    " / Σ withdrawal of the importing region",
)
SOLD_INSIDE = Rule("energy", "APDM 17", "AP(seller) × −MWh sold by contract")
BOUGHT_INSIDE = Rule("energy", "APDM 17", "AP(seller) × MWh bought by contract")
SOLD_INWARD = Rule("energy", "APDM 17, 20", "X(seller) × −MWh sold into the area")
BOUGHT_INWARD = Rule("energy", "APDM 17, 20", "X(seller) × MWh bought from outside the area")
BOUGHT_OUTWARD = Rule("energy", "APDM 19", "X(buyer) × MWh bought from inside the area")
PRICE_DIFFERENTIAL = Rule(
    "price_differential", "APDM 19, 21", "(X(buyer) − AP(seller)) × −MWh of contract"
)
# The name of the working that shows an amount for which there is no withdrawal to bear it.
UNBORNE = "left on the surplus"


@dataclass(frozen=True)
class Border:
    """The flows between the administered regions and one region outside them.

    Each array has an item for each interval, in millionths. `reference_price` is the price at the
    outside region's reference node.
    """

    region: int
    exported: Ints
    imported: Ints
    reference_price: Ints


@dataclass(frozen=True)
class _SharedAmount:
    """An exact amount for each interval that loads share, with the workings that explain it."""

    amount: BigInts
    workings: dict[str, BigInts]


def area_terms(
    intervals: IntervalRange, administered_price: Ints, borders: Sequence[Border]
) -> Iterator[Term]:
    """Yield the terms of each area: its generators' amounts, and the cost that its loads share.

    `administered_price` is a table by interval and resource. The borders apply to the area of the
    administered regions, since an island has no flows.
    """
    for area in np.unique(intervals.area[intervals.area != OUTSIDE]):
        inside = intervals.area == area
        area_borders = borders if area == REGIONS else []
        yield from _terms_of_one_area(intervals, administered_price, inside, area_borders)


def _terms_of_one_area(
    intervals: IntervalRange, administered_price: Ints, inside: Mask, borders: Sequence[Border]
) -> Iterator[Term]:
    """Pay an area's generators their administered prices, and charge its loads one rate.

    `inside` marks the area's resources. The rate recovers the generators' pay, less the value of
    exports, plus the cost of imports (APDM 15, 17).
    """
    generators = inside & (intervals.mwh.max(axis=0) > 0)
    price = select_columns(administered_price, generators)
    generation = np.maximum(select_columns(intervals.mwh, generators), 0)
    yield Term(GENERATED, np.flatnonzero(generators), price, generation)

    cost = sum_products(price, generation, axis=1)
    mean_price = quotients(cost, generation.sum(axis=1))
    workings = {"Σ AP × MWh": _to_millionths(cost), "W": mean_price}
    for border in borders:
        exported = border.exported.astype(object)
        import_cost = border.imported.astype(object) * border.reference_price
        cost = cost - exported * mean_price + import_cost
        for name, figure in (
            ("exported", exported),
            ("imported × reference price", _to_millionths(import_cost)),
        ):
            workings[name] = workings.get(name, 0) + figure
        yield _credit_importers(intervals, border, mean_price)
    yield _share_among_loads(WITHDRAWN, intervals, inside, _SharedAmount(cost, workings), sign=-1)


def _to_millionths(products: BigInts) -> BigInts:
    """Round products of a price and MWh, both in millionths, to millionths of a peso."""
    return quotients(products, np.array(MILLION))


def _credit_importers(intervals: IntervalRange, border: Border, mean_price: BigInts) -> Term:
    """Give the loads of an importing region the gain on the area's exports to it (APDM 15 c).

    They paid their own market price for energy that cost the area's mean administered price.
    """
    exported = border.exported.astype(object)
    gain = exported * (border.reference_price - mean_price)
    workings = {"exported": exported, "reference price": border.reference_price, "W": mean_price}
    importers = (intervals.region == border.region) & (intervals.area == OUTSIDE)
    shared = _SharedAmount(gain, workings)
    return _share_among_loads(EXPORT_ADJUSTMENT, intervals, importers, shared, sign=1)


def _share_among_loads(
    rule: Rule, intervals: IntervalRange, among: Mask, shared: _SharedAmount, sign: int
) -> Term:
    """Spread each interval's amount over the withdrawal of some resources, at one rate per MWh.

    `sign` is 1 to credit the amount to the loads, and -1 to charge it.
    """
    loads = among & (intervals.mwh.min(axis=0) < 0)
    withdrawal = select_columns(intervals.withdrawal, loads)
    total_withdrawal = withdrawal.sum(axis=1)
    rate = quotients(shared.amount, total_withdrawal)
    workings = {
        **shared.workings,
        "Σ withdrawal": total_withdrawal,
        UNBORNE: np.where(total_withdrawal == 0, shared.amount, 0),
    }
    return Term(rule, np.flatnonzero(loads), rate[:, None], sign * withdrawal, workings)


def contract_terms(intervals: IntervalRange, administered_price: Ints) -> Iterator[ContractTerm]:
    """Yield the price × quantity terms for contracts with a side in an intervention area.

    These contracts carry no line rental (APDM 18). A sale out of an area pays the difference
    between the buyer's price and the seller's administered price instead (APDM 19).

    Each term has its rule, the resources that it applies to, a price, a quantity and its contracts.
    The quantity is negative for a seller and positive for a buyer, which takes the contract out of
    their spot trading.
    """
    inside = intervals.area != OUTSIDE
    seller_is_inside = inside[intervals.contracts.seller]
    buyer_is_inside = inside[intervals.contracts.buyer]

    within = intervals.contracts.only(seller_is_inside & buyer_is_inside)
    at_seller = within.at(administered_price, within.seller)
    yield ContractTerm(SOLD_INSIDE, within.seller, at_seller, -within.mwh, within)
    yield ContractTerm(BOUGHT_INSIDE, within.buyer, at_seller, within.mwh, within)

    inward = intervals.contracts.only(~seller_is_inside & buyer_is_inside)
    at_seller = inward.at(intervals.ex_ante, inward.seller)
    yield ContractTerm(SOLD_INWARD, inward.seller, at_seller, -inward.mwh, inward)
    yield ContractTerm(BOUGHT_INWARD, inward.buyer, at_seller, inward.mwh, inward)

    outward = intervals.contracts.only(seller_is_inside & ~buyer_is_inside)
    at_seller = outward.at(administered_price, outward.seller)
    at_buyer = outward.at(intervals.ex_ante, outward.buyer)
    yield ContractTerm(SOLD_INSIDE, outward.seller, at_seller, -outward.mwh, outward)
    yield ContractTerm(BOUGHT_OUTWARD, outward.buyer, at_buyer, outward.mwh, outward)
    payer = choose_differential_payer(outward, intervals.direct)
    yield ContractTerm(PRICE_DIFFERENTIAL, payer, at_buyer - at_seller, -outward.mwh, outward)
