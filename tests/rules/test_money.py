from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.rules.money import Money, Quantity, pesos, split


def shares(total, **weights):
    parts = split(
        Money.parse(total), {party: Quantity.parse(weight) for party, weight in weights.items()}
    )
    return {party: str(part) for party, part in parts.items()}


@pytest.mark.parametrize(
    ("given_as", "read"),
    [
        ("-4.25", "-4.25"),
        ("-.05", "-0.05"),
        (7, "7.00"),
        ("1.500", "1.50"),
        ("1E3", "1000.00"),
        (Decimal("0.1"), "0.10"),
    ],
)
def test_money_is_read_exactly(given_as, read):
    assert str(Money.parse(given_as)) == read


@pytest.mark.parametrize("text", ["0.001", "1e-3", "10.995"])
def test_part_of_a_centavo_is_refused(text):
    with pytest.raises(ValueError) as raised:
        Money.parse(text)
    assert raised.value.code == "part_of_centavo"


@pytest.mark.parametrize(
    "value", [0.5, True, None, "", "NaN", "Infinity", "1_000", "1,000", " 1", "1\n", "٣", "1e9999"]
)
def test_a_float_or_anything_else_that_is_not_decimal_text_is_refused(value):
    with pytest.raises(ValueError) as raised:
        Quantity.parse(value)
    assert raised.value.code == "invalid_number"


@pytest.mark.parametrize(
    ("text", "read"),
    [("0.0000025", "0.000003"), ("-0.0000025", "-0.000003"), ("-0.00000049", "0.000000")],
)
def test_a_longer_quantity_is_rounded_to_six_decimals_half_away_from_zero(text, read):
    assert str(Quantity.parse(text)) == read


@pytest.mark.parametrize("sign", [1, -1])
def test_half_a_centavo_is_rounded_away_from_zero_and_any_less_is_not(sign):
    assert pesos(sign * 25 * 10**9) == Money(sign * 3)
    assert pesos(sign * (25 * 10**9 - 1)) == Money(sign * 2)


def test_spare_centavos_go_to_the_largest_remainders():
    assert shares("100.00", A="1", B="2", C="4") == {"A": "14.29", "B": "28.57", "C": "57.14"}


def test_equal_remainders_favour_the_smaller_id_by_code_point():
    assert shares("0.02", a="1", É="1", Z="1", B="1") == {
        "B": "0.01",
        "Z": "0.01",
        "a": "0.00",
        "É": "0.00",
    }


def test_a_split_needs_someone_with_a_weight():
    with pytest.raises(ValueError) as raised:
        shares("1.00", A="0")
    assert raised.value.code == "no_weights"


@given(
    st.integers(0, 10**17),
    st.dictionaries(
        st.text("AZaz0É", min_size=1, max_size=3), st.integers(0, 10**21), min_size=1, max_size=8
    ).filter(lambda weights: any(weights.values())),
)
def test_a_split_adds_up_is_within_a_centavo_of_exact_and_ignores_sign_and_order(total, weights):
    parts = split(Money(total), {party: Quantity(weight) for party, weight in weights.items()})
    assert sum(part.units for part in parts.values()) == total
    for party, weight in weights.items():
        assert (
            abs(parts.get(party, Money()).units - Fraction(total * weight, sum(weights.values())))
            < 1
        )
    backwards = {party: Quantity(weights[party]) for party in reversed(weights)}
    assert split(Money(-total), backwards) == {party: -part for party, part in parts.items()}
