"""Properties of any statement's documents and events, with no store."""

from collections import Counter
from datetime import date
from fractions import Fraction

from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.domain.documents import Allocation, Document, TaxTerms
from ledger.domain.obligations import StartedClaim
from ledger.messages.codec import encode
from ledger.messages.statement import Line
from ledger.rules.allocation import Rates, TaxStatus
from ledger.rules.money import Money, Quantity
from ledger.settlement.allocation.lines import group_lines
from ledger.settlement.allocation.outbox import build_events

NAMES, DAY = "ABCDEF", date(2025, 3, 25)
RATES = Rates(Quantity.parse("12"), Quantity.parse("2"))
SALES, CLAIM = ["energy", "line_rental", "price_differential", "export_adjustment", "rebate"], "K"
lines = st.dictionaries(
    st.tuples(
        st.sampled_from(NAMES),
        st.sampled_from([*SALES, "interest", "member_transfer", "installment", "compensation"]),
        st.sampled_from(["2025-01", "2025-02"]),
    ),
    (st.integers(-300, 300) | st.integers(-(10**17), 10**17)).filter(bool),
    min_size=4,
    max_size=25,
)
statuses = st.fixed_dictionaries(dict.fromkeys(NAMES, st.builds(TaxStatus, *[st.booleans()] * 4)))


def line(participant, kind, period, centavos):
    claim = CLAIM if kind in ("installment", "compensation") else None
    parties = {"participant": participant, "billed_to": "A"}
    return Line(**parties, kind=kind, for_period=period, claim=claim, amount=Money(centavos))


@settings(max_examples=60)
@given(lines, statuses)
def test_each_participants_pairs_and_its_unallocated_add_up_to_its_lines(amounts, statuses):
    billed = [line(*key, centavos) for key, centavos in amounts.items()]
    documents = group_lines(
        "2025-02", billed, {CLAIM: StartedClaim(CLAIM, "A", "must_run", "2025-01", "", "")}
    )
    expected, found, sold, bought = Counter(), Counter(), set(), set()
    for each in billed:
        if each.claim or each.kind in SALES:
            expected[each.claim or each.for_period, each.participant] += each.amount.units
    for event in build_events(
        Allocation("2025-02", 1, DAY, DAY, TaxTerms(RATES, statuses), documents)
    ):
        document, me = event.claim or event.for_period, event.participant
        sales, purchases = (
            [p for p in event.pairs if getattr(p, side) == me] for side in ("seller", "buyer")
        )
        traded = sum(p.amount.units for p in sales) - sum(p.amount.units for p in purchases)
        found[document, me] = traded + event.unallocated.units
        for totals, some in ((event.sales, sales), (event.purchases, purchases)):
            assert totals.total.units == sum(
                p.amount.units + p.vat.units - p.ewt.units for p in some
            )
        sold |= {(document, pair) for pair in sales}
        bought |= {(document, pair) for pair in purchases}
        if (
            not event.claim
        ):  # and the remainder is no more than the smaller side leaves, but for rounding
            sums = [amount for (name, _), amount in expected.items() if name == document]
            sides = sum(a for a in sums if a > 0), -sum(a for a in sums if a < 0)
            own = expected[document, me]
            assert abs(traded - Fraction(own * sides[own > 0], max(sides))) <= Fraction(
                len(sums), 2
            )
    assert found == expected
    assert sold == bought and all(pair.amount for _, pair in sold)


def test_many_pairs_come_in_numbered_parts_that_a_broker_takes():
    buyers = {f"{n:04}" + "电" * 250: Money(100) for n in range(600)}
    document = Document("2025-02", {"GEN": Money(60_000)}, buyers)
    terms = TaxTerms(RATES, dict.fromkeys(document.participants, TaxStatus()))
    every = list(build_events(Allocation("2025-02", 1, DAY, DAY, terms, [document])))
    parts = [event for event in every if event.participant == "GEN"]
    assert len(parts) > 1 and [(e.part, e.parts) for e in parts] == [
        (n + 1, len(parts)) for n in range(len(parts))
    ]
    assert [pair.buyer for event in parts for pair in event.pairs] == list(buyers)
    assert {str(event.sales.vat) for event in parts} == {"72.00"}
    assert (
        len({event.id for event in every}) == len(every)
        and max(len(encode(e)) for e in parts) < 300_000
    )
