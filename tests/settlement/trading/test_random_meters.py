"""Random meters, rows of mixed lengths, revisions and declared contracts, against
plain fractions.
"""

import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import count

import pytest

from ledger.messages.statement import TRADING_KINDS
from tests.settlement.trading import by_fractions
from tests.settlement.trading.by_fractions import FIVE, Row, rounded
from tests.support import feed, message

FIRST = datetime(2025, 2, 25, 16, tzinfo=UTC)  # 2025-03 holds the intervals that end after this
EVER = timedelta(1000)
HOURS = [
    FIRST + timedelta(weeks=week, hours=hour) for week in (-2, -1, 0) for hour in (24, 25)
]  # around midnight
RESOURCES = ["R0", "R1", "R10", "R2", "R3", "R4", "r5"]
OWNERS = dict(zip(RESOURCES, ["P0", "P2", "P2", "P2", "P1", "P3", "P3"], strict=True))
REGIONS = {resource: ["LUZON", "VISAYAS"][n % 2] for n, resource in enumerate(RESOURCES)}


def text(value):
    return f"{Decimal(value.numerator) / value.denominator:f}"


class RandomMarket:
    """The messages of a random market, and the same market as `by_fractions` takes it."""

    def __init__(self, seed, minutes, lengths, largest):
        self.chance, self.minutes, self.lengths, self.largest = (
            random.Random(seed),
            minutes,
            lengths,
            largest,
        )
        self.revisions = count(1)
        self.messages = [
            message("pool.opened", period="2025-03", balance="0"),
            message("settings.changed", from_period="2024-01", interval_minutes=minutes),
        ]
        for name in ("P0", "P1", "P2", "P3"):
            member = {"direct_member": "P0"} if name in ("P1", "P3") else {}
            self.send("participant.registered", participant=name, role="other", **member)
        for resource, owner in OWNERS.items():
            self.send(
                "resource.registered",
                resource=resource,
                participant=owner,
                region=REGIONS[resource],
            )
        self.registration_periods = [period for n in range(12) for period in self.register(f"M{n}")]
        self.metered = by_fractions.by_five_minutes(
            self.rows(sorted({s[0] for s in self.registration_periods}), 0.97, self.meter_row)
        )
        self.own = by_fractions.by_five_minutes(self.rows(RESOURCES, 0.25, self.reading_row))
        pairs = [("R0", "R1"), ("R0", "P2"), ("R1", "P3"), ("R4", "R3"), ("R2", "P2"), ("r5", "P1")]
        self.contracts = by_fractions.by_five_minutes(self.rows(pairs, 0.7, self.contract_row))
        self.estimated = 0
        ends = [
            hour - timedelta(minutes=before) for hour in HOURS for before in range(0, 60, minutes)
        ]
        intervals = {end: self.interval(end) for end in ends}
        self.market = by_fractions.Market(OWNERS, REGIONS, {"P1", "P3"}, {}, intervals)

    def send(self, kind, **data):
        self.messages.append(message(kind, **data))

    def figure(self, low=0):
        size = self.chance.choice([0, 7, 2000, *[self.largest] * 5])
        return Fraction(self.chance.randint(low * size, size), 10**6)

    def register(self, meter):
        """Some meters move to another resource, in the middle of an hour."""
        moved = self.chance.choice(HOURS) - FIVE * self.chance.randrange(12)
        edges = [FIRST - EVER, *[moved] * (self.chance.random() < 0.4), FIRST + EVER]
        for n, since in enumerate(edges[:-1]):
            resource, sign = self.chance.choice(RESOURCES), self.chance.choice([1, 1, -1])
            more = {"delivered": "injection"} if sign < 0 else {}
            self.send(
                "meter.registered",
                meter=meter,
                resource=resource,
                **more,
                **{"from": since.isoformat()},
            )
            yield meter, resource, sign, since, edges[n + 1]

    def rows(self, keys, how_often, write):
        """Each hour in rows of one length, and some rows of other lengths that correct them."""
        for hour in HOURS:
            for key in keys:
                for revised in (False, True):
                    minutes = self.chance.choice(self.lengths)
                    for before in range(0, 60, minutes):
                        if self.chance.random() < (0.1 if revised else how_often):
                            row = Row(
                                key,
                                hour - timedelta(minutes=before),
                                minutes,
                                0,
                                revised * next(self.revisions),
                            )
                            kind, fields = write(row)
                            if minutes != self.minutes or self.chance.random() < 0.3:
                                fields["minutes"] = minutes
                            fields["interval_end"] = row.end.isoformat()
                            self.send(kind, rows=[fields], revision=row.revision)
                            yield row

    def meter_row(self, row):
        delivered, received = self.figure(), self.figure()
        row.mwh, row.terms = rounded((received - delivered) / 1000, 6), self.chance.random() < 0.2
        channels = {"delivered_kwh": text(delivered), "received_kwh": text(received)}
        return "meter_data.recorded", {"meter": row.key, **channels, "estimated": row.terms}

    def reading_row(self, row):
        row.mwh = self.figure(-1)
        return "readings.recorded", {"resource": row.key, "mwh": text(row.mwh)}

    def contract_row(self, row):
        seller, buyer = row.key
        row.mwh, row.terms = (
            self.figure(),
            self.chance.choice(["buyer", "seller", "HUB", seller, "R1", "R3"]),
        )
        return "contracts.declared", {
            "seller": seller,
            "buyer" if buyer in OWNERS else "buyer_participant": buyer,
            "payer" if row.terms in ("buyer", "seller") else "reference": row.terms,
            "mwh": text(row.mwh),
        }

    def interval(self, end):
        at, fives = (
            by_fractions.Interval({}, {}),
            [end - FIVE * n for n in range(self.minutes // 5)],
        )
        for resource in RESOURCES:
            parts = [
                by_fractions.reading(
                    resource, five, self.own, self.metered, self.registration_periods
                )
                for five in fives
            ]
            at.mwh[resource] = sum(mwh for mwh, _ in parts)
            self.estimated += sum(estimated for _, estimated in parts) * (end > FIRST)
        declared = Counter()
        for (pair, five), (mwh, terms) in self.contracts.items():
            declared[*pair, terms] += mwh * (five in fives)
        for (seller, buyer, terms), mwh in declared.items():
            buyers = {r: at.mwh[r] for r in RESOURCES if buyer in (r, OWNERS[r])}
            at.contracts += [
                (seller, r, q, terms) for r, q in by_fractions.shared(mwh, buyers).items() if q
            ]
        for node in [*RESOURCES, "HUB"]:
            names = ["price", "loss", "congestion", *["ex_ante"] * (self.chance.random() < 0.3)]
            at.prices[node] = {name: self.figure(-1) for name in names}
        rows = [
            {
                "resource": node,
                "interval_end": end.isoformat(),
                **{name: text(n) for name, n in row.items()},
            }
            for node, row in at.prices.items()
        ]
        self.send("prices.published", rows=rows)
        if end > FIRST and (end == HOURS[-1] or self.chance.random() < 0.3):
            at.island = set(self.chance.sample(RESOURCES, 3))
            interval_range = {"first_interval": end.isoformat(), "last_interval": end.isoformat()}
            self.send("intervention.declared", resources=sorted(at.island), **interval_range)
        return at


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize(
    ("seed", "lengths", "largest"),
    [
        (1, [5, 15, 30, 60], 10**13 - 1),
        (2, [15], 10**11),
        (3, [60], 10**11),
        (4, [15, 30, 60], 10**10),
    ],
)
def test_a_random_market_of_meters_settles_as_plain_fractions_do(
    story, minutes, seed, lengths, largest
):
    told = RandomMarket(seed, minutes, lengths, largest)
    told.chance.shuffle(told.messages)
    assert feed(story.log, *told.messages) == ([], [])
    story.final("2025-03", allow_gaps=True)

    lines, lrcc = told.market.settle(end for end in told.market.intervals if end > FIRST)
    statement = story.statement("2025-03")
    traded = [line for line in statement["lines"] if line["kind"] in TRADING_KINDS]
    assert {
        (line["participant"], line["kind"]): Fraction(line["amount"]) for line in traded
    } == lines
    assert {
        name: Fraction(n) for name, n in story.published("surplus.computed")[0]["lrcc"].items()
    } == lrcc
    estimates = [
        Fraction(note.split()[0]) for note in statement["notes"] if "was estimated" in note
    ]
    assert sum(estimates) == told.estimated
    assert "MWh declared from" in story.explained("2025-03", "P2")
