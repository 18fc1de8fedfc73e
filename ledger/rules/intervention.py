"""Amounts inside an intervention, and on the contracts and flows that cross its border (APDM 13 to 21)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ledger.rules.arrays import BigInts, Ints, quotients, sum_products
from ledger.rules.contracts import bears_the_differential
from ledger.rules.interval_range import (
    OUTSIDE,
    REGIONS,
    ContractTerm,
    IntervalRange,
    Rule,
    Term,
    columns_of,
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
    "rate × MWh, where rate = (Σ AP × MWh − exported × W + imported × reference price) / Σ withdrawal",
    "all declared regions are one area, and each island is another",
)
EXPORT_ADJUSTMENT = Rule(
    "export_adjustment",
    "APDM 15 c",
    "rate × withdrawal, where rate = exported × (reference price − W) / Σ withdrawal of the importing region",
)
SOLD_INSIDE = Rule("energy", "APDM 17", "AP(seller) × −MWh sold by contract")
BOUGHT_INSIDE = Rule("energy", "APDM 17", "AP(seller) × MWh bought by contract")
SOLD_INWARD = Rule("energy", "APDM 17, 20", "X(seller) × −MWh sold into the area")
BOUGHT_INWARD = Rule("energy", "APDM 17, 20", "X(seller) × MWh bought from outside the area")
BOUGHT_OUTWARD = Rule("energy", "APDM 19", "X(buyer) × MWh bought from inside the area")
PRICE_DIFFERENTIAL = Rule(
    "price_differential", "APDM 19, 21", "(X(buyer) − AP(seller)) × −MWh of contract"
)


@dataclass(frozen=True)
class Border:
    """The flows between the administered regions and one region outside them, by interval."""

    region: int
    exported: Ints
    imported: Ints
    reference_price: Ints


def area_terms(stretch: IntervalRange, ap: Ints, borders: Sequence[Border]) -> Iterator[Term]:
    """Generators get their administered prices, and each area's loads pay one rate."""
    for area in np.unique(stretch.area[stretch.area != OUTSIDE]):
        inside = stretch.area == area
        generators = inside & (stretch.mwh.max(axis=0) > 0)
        price, generation = (
            columns_of(ap, generators),
            np.maximum(columns_of(stretch.mwh, generators), 0),
        )
        yield Term(GENERATED, np.flatnonzero(generators), price, generation)

        cost = sum_products(price, generation, axis=1)
        weighted = quotients(cost, generation.sum(axis=1))
        workings = {"Σ AP × MWh": quotients(cost, np.array(MILLION)), "W": weighted}
        for border in borders if area == REGIONS else ():
            exported, imported = border.exported.astype(object), border.imported.astype(object)
            cost = cost - exported * weighted + imported * border.reference_price
            workings["exported"] = workings.get("exported", 0) + exported
            workings["imported × reference price"] = workings.get(
                "imported × reference price", 0
            ) + quotients(imported * border.reference_price, np.array(MILLION))
            gain = exported * (border.reference_price - weighted)
            importers = (stretch.region == border.region) & (stretch.area == OUTSIDE)
            shown = {"exported": exported, "reference price": border.reference_price, "W": weighted}
            yield _shared(EXPORT_ADJUSTMENT, stretch, importers, gain, 1, shown)
        yield _shared(WITHDRAWN, stretch, inside, cost, -1, workings)


UNBORNE = "left on the surplus"  # the working that shows an amount with no withdrawal to bear it


def _shared(
    rule: Rule,
    stretch: IntervalRange,
    among: BigInts,
    amount: BigInts,
    sign: int,
    workings: dict[str, BigInts],
) -> Term:
    loads = among & (stretch.mwh.min(axis=0) < 0)
    withdrawal = columns_of(stretch.withdrawal, loads)
    total = withdrawal.sum(axis=1)
    workings = {**workings, "Σ withdrawal": total, UNBORNE: np.where(total == 0, amount, 0)}
    return Term(
        rule, np.flatnonzero(loads), quotients(amount, total)[:, None], sign * withdrawal, workings
    )


def contract_terms(stretch: IntervalRange, ap: Ints) -> Iterator[ContractTerm]:
    """Contracts that touch an area carry no line rental (APDM 18)."""
    inside = stretch.area != OUTSIDE
    seller_in, buyer_in = inside[stretch.contracts.seller], inside[stretch.contracts.buyer]

    within = stretch.contracts.only(seller_in & buyer_in)
    price = within.at(ap, within.seller)
    yield ContractTerm(SOLD_INSIDE, within.seller, price, -within.mwh, within)
    yield ContractTerm(BOUGHT_INSIDE, within.buyer, price, within.mwh, within)

    inward = stretch.contracts.only(~seller_in & buyer_in)
    price = inward.at(stretch.ex_ante, inward.seller)
    yield ContractTerm(SOLD_INWARD, inward.seller, price, -inward.mwh, inward)
    yield ContractTerm(BOUGHT_INWARD, inward.buyer, price, inward.mwh, inward)

    outward = stretch.contracts.only(seller_in & ~buyer_in)
    price, at_buyer = outward.at(ap, outward.seller), outward.at(stretch.ex_ante, outward.buyer)
    yield ContractTerm(SOLD_INSIDE, outward.seller, price, -outward.mwh, outward)
    yield ContractTerm(BOUGHT_OUTWARD, outward.buyer, at_buyer, outward.mwh, outward)
    bearer = bears_the_differential(outward, stretch.direct)
    yield ContractTerm(PRICE_DIFFERENTIAL, bearer, at_buyer - price, -outward.mwh, outward)
