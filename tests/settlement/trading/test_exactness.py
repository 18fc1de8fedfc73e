"""Random markets, up to the largest figures allowed, against the same rules in plain fractions."""

import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.messages.statement import TRADING_KINDS
from ledger.rules.arrays import sum_products, weighted_means
from ledger.rules.metering import spread
from tests.settlement.trading import by_fractions
from tests.support import feed, message

LARGEST = 10**13 - 1  # in millionths: 9,999,999.999999
REGIONS = ["LUZON", "VISAYAS", "MINDANAO"]
FIRST = datetime(2025, 2, 25, 16, tzinfo=UTC)  # 2025-03 holds the intervals that end after this


def random_market(chance, largest, minutes):
    def figure(low=-1):
        extreme = chance.choice([largest, low * largest, 0])
        return Fraction(
            extreme if chance.random() < 0.4 else chance.randint(low * largest, largest), 10**6
        )

    def prices(flagged):
        row = {"price": figure(), "loss": figure(), "congestion": figure()}
        row |= {"ex_ante": figure()} if chance.random() < 0.3 else {}
        return row | ({"flag": "AP"} if flagged and chance.random() < 0.2 else {})

    resources = [f"R{n}" for n in range(9)]
    region = {resource: REGIONS[n % 3] for n, resource in enumerate(resources)}
    owner = {resource: f"P{chance.randrange(5)}" for resource in resources}
    intervals = {}
    for step in [1, 7 * 1440 // minutes, *chance.sample(range(2, 7 * 1440 // minutes), 2)]:
        for week in range(-7, 4):
            at = by_fractions.Interval(
                {r: figure() for r in resources}, {r: prices(week > -7) for r in resources}
            )
            if week > -7 and chance.random() < (0.7 if week >= 0 else 0.15):
                at.regions = set(chance.sample(REGIONS, chance.randrange(4)))
                at.island = set(chance.sample(resources, chance.choice([0, 3])))
            pairs = {tuple(chance.sample(resources, 2)) for _ in range(5)}
            at.contracts = [
                (*pair, figure(0), chance.choice(["buyer", "seller"])) for pair in sorted(pairs)
            ]
            at.flows = [("LUZON", "VISAYAS", figure()), ("VISAYAS", "MINDANAO", figure())]
            intervals[FIRST + timedelta(weeks=week, minutes=minutes * step)] = at
    return by_fractions.Market(
        owner, region, {"P1", "P2"}, dict(zip(REGIONS, resources, strict=False)), intervals
    )


def messages_of(market, minutes):
    def text(value):
        return (
            value if isinstance(value, str) else f"{Decimal(value.numerator) / value.denominator:f}"
        )

    def rows(kind, end, names, values):
        listed = [
            {
                "interval_end": end,
                **dict(zip(names or row, map(text, row if names else row.values()), strict=True)),
            }
            for row in values
        ]
        return message(kind, rows=listed)

    yield message("pool.opened", period="2025-03", balance="0")
    yield message("settings.changed", from_period="2024-01", interval_minutes=minutes)
    for name in [f"P{n}" for n in range(5)]:
        member = {"direct_member": "P0"} if name in market.indirect else {}
        yield message("participant.registered", participant=name, role="other", **member)
    for resource, owner in market.owner.items():
        yield message(
            "resource.registered",
            resource=resource,
            participant=owner,
            region=market.region[resource],
        )
    for moment, at in market.intervals.items():
        end = moment.isoformat()
        yield rows("readings.recorded", end, ("resource", "mwh"), at.mwh.items())
        yield rows(
            "prices.published", end, (), [{"resource": r, **row} for r, row in at.prices.items()]
        )
        yield rows("contracts.declared", end, ("seller", "buyer", "mwh", "payer"), at.contracts)
        yield rows("flows.recorded", end, ("from_region", "to_region", "mwh"), at.flows)
        intervals = {"first_interval": end, "last_interval": end}
        if at.regions:
            yield message(
                "intervention.declared",
                regions=sorted(at.regions),
                reference_nodes=market.nodes,
                **intervals,
            )
        if at.island:
            yield message("intervention.declared", resources=sorted(at.island), **intervals)


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("largest", [LARGEST, 50 * 10**6])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_market_settles_as_plain_fractions_do(story, seed, largest, minutes):
    market = random_market(random.Random(f"{seed} {largest} {minutes}"), largest, minutes)
    assert feed(story.log, *messages_of(market, minutes)) == ([], [])
    story.final("2025-03", allow_gaps=True)

    lines, lrcc = market.settle(end for end in market.intervals if end > FIRST)
    statement = story.statement("2025-03")
    traded = [line for line in statement["lines"] if line["kind"] in TRADING_KINDS]
    assert {
        (line["participant"], line["kind"]): Fraction(line["amount"]) for line in traded
    } == lines
    assert Fraction(statement["surplus"]) == -sum(lines.values())
    assert {
        name: Fraction(n) for name, n in story.published("surplus.computed")[0]["lrcc"].items()
    } == lrcc
    for participant in {name for name, _ in lines}:
        assert "APDM" in story.explained("2025-03", participant)


def test_a_whole_day_of_the_largest_figures_does_not_overflow(story):
    story.open("2025-03").plant()
    ends = [(FIRST + timedelta(minutes=5 * n)).isoformat() for n in range(1, 289)]
    for kind, figure in (("readings.recorded", "mwh"), ("prices.published", "price")):
        story.send(
            kind,
            rows=[
                {"resource": r, "interval_end": end, figure: "9999999.999999"}
                for r in "gh"
                for end in ends
            ],
        )
    # 576 × (10^7 − 10^-6)² = 576 × 10^14 − 11,520 + 5.76 × 10^-10
    assert story.final("2025-03", allow_gaps=True) == {"GEN energy": "57599999999988480.00"}


FIGURES = (
    st.sampled_from([LARGEST, -LARGEST, 0, 1, -1])
    | st.integers(-LARGEST, LARGEST)
    | st.integers(-9, 9)
)


@given(st.lists(st.tuples(FIGURES, FIGURES), min_size=1, max_size=300))
def test_a_sum_of_products_is_that_of_whole_numbers(pairs):
    a, b = np.array(pairs).T[:, :, None]
    assert sum_products(a, b).tolist() == [sum(x * y for x, y in pairs)]


@given(st.lists(st.tuples(FIGURES, FIGURES.map(abs)), min_size=1, max_size=4))
def test_a_weighted_mean_is_the_fraction_rounded_half_away_from_zero(pairs):
    values, weights = np.array(pairs).T[:, :, None]
    exact = Fraction(
        sum(value * weight for value, weight in pairs), sum(weight for _, weight in pairs) or 1
    )
    assert weighted_means(values, weights).tolist() == [by_fractions.rounded(exact, 0)]


@given(FIGURES, st.sampled_from([1, 3, 6, 12]))
def test_a_spread_row_loses_nothing_and_its_earliest_parts_are_the_larger(mwh, count):
    parts = spread(np.full(count, mwh), count, np.arange(count)).tolist()
    assert sum(parts) == mwh and max(parts) - min(parts) <= 1
    assert parts == sorted(parts, key=abs, reverse=True)
