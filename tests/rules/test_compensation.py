import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.rules import compensation
from ledger.rules.money import Money, Quantity
from ledger.rules.settings import Settings

q, m = Quantity.parse, Money.parse


def test_scheduled_generation_is_rounded_before_and_after_the_snapshots():
    scheduled = compensation.scheduled_generation(q("1"), q("3"), Settings())
    assert scheduled == q("0.166667")
    assert compensation.at_trading_node(scheduled, q("3"), q("2")) == q(
        "0.250001"
    )  # exactly, it is 0.25


@pytest.mark.parametrize(
    ("scheduled", "tolerance", "reading", "eligible"),
    [
        ("10", "1", "11", "11"),
        ("10", "1", "11.000001", "10"),
        ("100", "1", "101.5", "101.5"),
        ("100", "1", "101.500001", "100"),
        ("10", "0", "10.15", "10.15"),
        ("10", "0", "10.150001", "10"),
        ("10", "1", "-2", "0"),
    ],
)
def test_a_reading_is_used_up_to_the_greater_of_the_two_tolerances(
    scheduled, tolerance, reading, eligible
):
    settings = Settings(tolerance_mwh=q(tolerance))
    assert compensation.eligible_quantity(q(reading), q(scheduled), q(0), q(0), settings) == q(
        eligible
    )


@pytest.mark.parametrize(("start_stop", "amount"), [("0", "0"), ("100", "0"), ("100.01", "0.01")])
def test_an_interval_paid_above_cost_offsets_the_others_and_only_the_total_is_floored(
    start_stop, amount
):
    intervals = [(q("1"), q("900")), (q("2"), q("1100"))]
    assert compensation.claim_amount(intervals, q("1000"), m(start_stop)) == m(amount)


def test_a_claims_amount_is_rounded_once():
    assert compensation.claim_amount([(q("0.001"), q("0"))] * 5, q("1"), m("0")) == m("0.01")


@pytest.mark.parametrize(("withdrawal", "count"), [("1000", 1), ("999.999999", 4), ("0", 4)])
def test_the_rate_impact_is_compared_exactly(withdrawal, count):
    assert len(compensation.installments(m("5000"), q(withdrawal), Settings())) == count


@given(st.integers(1, 10**12))
def test_four_installments_add_up_and_carry_the_odd_centavos_first(share):
    parts = [part.units for part in compensation.installments(Money(share), q(0), Settings())]
    assert (sum(parts), len(parts), parts) == (share, 4, sorted(parts, reverse=True))
    assert parts[0] - parts[3] <= 1
