"""The trading rules again, an interval at a time in plain fractions.

It shares no code with the ledger.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from fractions import Fraction


def rounded(value, places):
    size = Fraction(math.floor(abs(value) * 10**places + Fraction(1, 2)), 10**places)
    return -size if value < 0 else size


def ratio(top, bottom):
    return rounded(top / bottom, 6) if bottom else 0


@dataclass
class Interval:
    mwh: dict
    prices: dict  # by resource: price, loss, congestion, and perhaps ex_ante and flag
    contracts: list = field(
        default_factory=list
    )  # seller, buyer, MWh, and the payer or a reference node
    flows: list = field(default_factory=list)  # from, to, MWh
    regions: set = field(default_factory=set)  # under intervention
    island: set = field(default_factory=set)


@dataclass
class Market:
    owner: dict
    region: dict
    indirect: set
    nodes: dict
    intervals: dict

    def area(self, end, resource):
        at = self.intervals[end]
        return (
            "island"
            if resource in at.island
            else "regions"
            if self.region[resource] in at.regions
            else None
        )

    def administered_price(self, end, resource):
        candidates = []
        for past in (end - timedelta(weeks=n) for n in range(1, 53)):
            row = past in self.intervals and self.intervals[past].prices.get(resource)
            if row and row.get("flag") != "AP" and not self.area(past, resource):
                candidates.append((row["price"], max(0, self.intervals[past].mwh.get(resource, 0))))
        four = candidates[:4]
        if any(weight for _, weight in four):
            return ratio(
                sum(price * weight for price, weight in four), sum(weight for _, weight in four)
            )
        generated = [price for price, weight in candidates if weight]
        return generated[0] if generated else ratio(sum(price for price, _ in four), len(four))

    def settle(self, ends):
        """Lines by participant and kind, and LRCC by participant."""
        sums = Counter()
        for end in ends:
            for resource, kind, amount in (
                *self._spot(end),
                *self._areas(end),
                *self._contracts(end),
            ):
                sums[self.owner[resource], kind] += amount
        pesos = {key: rounded(amount, 2) for key, amount in sums.items()}
        lrcc = {
            name: amount for (name, kind), amount in pesos.items() if kind == "lrcc" and amount > 0
        }
        return {key: amount for key, amount in pesos.items() if amount and key[1] != "lrcc"}, lrcc

    def _spot(self, end):
        at = self.intervals[end]
        for resource, mwh in at.mwh.items():
            if not self.area(end, resource):
                row, bought = (
                    at.prices[resource],
                    sum(q for _, buyer, q, _ in at.contracts if buyer == resource),
                )
                yield resource, "energy", row["price"] * mwh
                yield resource, "lrcc", (row["loss"] + row["congestion"]) * max(0, -mwh - bought)

    def _areas(self, end):
        at = self.intervals[end]
        for area in ("regions", "island"):
            inside = {r: mwh for r, mwh in at.mwh.items() if self.area(end, r) == area}
            earned = {
                r: self.administered_price(end, r) * mwh for r, mwh in inside.items() if mwh > 0
            }
            yield from ((resource, "energy", amount) for resource, amount in earned.items())
            cost = sum(earned.values())
            weighted = ratio(cost, sum(inside[resource] for resource in earned))
            exports = Counter()
            for source, sink, mwh in at.flows if area == "regions" else ():
                source, sink, mwh = (source, sink, mwh) if mwh >= 0 else (sink, source, -mwh)
                if source in at.regions and sink not in at.regions:
                    cost -= mwh * weighted
                    exports[sink] += mwh
                elif sink in at.regions and source not in at.regions:
                    cost += mwh * at.prices[self.nodes[source]]["price"]
            for region, exported in exports.items():
                outside = {
                    r: n
                    for r, n in at.mwh.items()
                    if self.region[r] == region and not self.area(end, r)
                }
                gain = exported * (at.prices[self.nodes[region]]["price"] - weighted)
                yield from self._shared("export_adjustment", gain, outside)
            yield from self._shared("energy", -cost, inside)

    @staticmethod
    def _shared(kind, amount, readings):
        withdrawal = {resource: -mwh for resource, mwh in readings.items() if mwh < 0}
        rate = ratio(amount, sum(withdrawal.values()))
        return [(resource, kind, rate * mwh) for resource, mwh in withdrawal.items()]

    def _contracts(self, end):
        at = self.intervals[end]
        for seller, buyer, q, declared in at.contracts:
            direct = [side for side in (seller, buyer) if self.owner[side] not in self.indirect]
            payer = (
                direct[0]
                if len(direct) == 1
                else seller
                if declared in ("seller", buyer)
                else buyer
            )
            sold, bought = (
                at.prices[side].get("ex_ante", at.prices[side]["price"]) for side in (seller, buyer)
            )
            if self.area(end, seller):
                sold = self.administered_price(end, seller)
            if self.area(end, buyer):
                bought = sold
            elif self.area(end, seller):
                yield payer, "price_differential", -q * (bought - sold)
            elif declared not in ("buyer", "seller") and len(direct) != 1:
                reference = at.prices[declared].get("ex_ante", at.prices[declared]["price"])
                for side, rental in ((seller, reference - sold), (buyer, bought - reference)):
                    yield side, "line_rental", -q * rental
                    yield side, "lrcc", q * rental
            else:
                yield payer, "line_rental", -q * (bought - sold)
                yield payer, "lrcc", q * (bought - sold)
            yield seller, "energy", -sold * q
            yield buyer, "energy", bought * q


FIVE = timedelta(minutes=5)


@dataclass
class Row:
    key: object  # a resource, a meter, or a seller and a buyer
    end: object
    minutes: int
    mwh: Fraction
    revision: int
    terms: object = (
        None  # a contract's payer or reference node; whether a meter's row is an estimate
    )


def by_five_minutes(rows):
    """By key and five-minute interval: its part of the row with the highest revision, and that
    row's terms.
    """
    held = {}
    for row in sorted(rows, key=lambda row: row.revision):
        count = row.minutes // 5
        each, odd = divmod(abs(row.mwh) * 10**6, count)
        for n in range(count):
            part = Fraction(each + (n < odd), 10**6)
            held[row.key, row.end - FIVE * (count - 1 - n)] = (
                -part if row.mwh < 0 else part,
                row.terms,
            )
    return held


def reading(resource, end, own, metered, registrations):
    """For five minutes: the MWh, and how much of it is estimated.

    Registrations are meter, resource, sign, from, until.
    """
    if (resource, end) in own:
        return own[resource, end][0], 0
    meters = [
        (meter, sign)
        for meter, at, sign, since, until in registrations
        if at == resource and since < end <= until
    ]
    if any((meter, end) not in metered for meter, _ in meters):
        return 0, 0
    parts = [(sign, *metered[meter, end]) for meter, sign in meters]
    return sum(sign * mwh for sign, mwh, _ in parts), sum(
        abs(mwh) for _, mwh, estimated in parts if estimated
    )


def shared(quantity, readings):
    """A participant's contract, among the resources whose readings are given."""
    withdrawal = {resource: -mwh for resource, mwh in readings.items() if mwh < 0} or {
        min(readings): 1
    }
    exact = {
        resource: quantity * 10**6 * mwh / sum(withdrawal.values())
        for resource, mwh in withdrawal.items()
    }
    parts = {resource: math.floor(share) for resource, share in exact.items()}
    spare = int(quantity * 10**6) - sum(parts.values())
    for resource in sorted(
        parts, key=lambda resource: (parts[resource] - exact[resource], resource)
    )[:spare]:
        parts[resource] += 1
    return {resource: Fraction(part, 10**6) for resource, part in parts.items()}
