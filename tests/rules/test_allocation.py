import csv
from datetime import date
from fractions import Fraction

import pytest

from ledger.rules.allocation import Rates, TaxStatus, calculate_pair_amount, due_date, tax, taxes
from ledger.rules.money import Money, Quantity

RATES = Rates(Quantity.parse("12"), Quantity.parse("2"))


def real(market_data, name):
    with (market_data / "allocations" / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_all_but_four_of_the_operators_pairs_match_and_those_are_halves_rounded_up(market_data):
    rows, generator, missed = real(market_data, "taxes.csv"), TaxStatus(withholding_agent=True), []
    for row in rows:
        other = TaxStatus(*(row[flag] == "Y" for flag in TaxStatus._fields))
        parties = (generator, other) if row["side"] == "sale" else (other, generator)
        ours = taxes(Money.parse(row["amount"]), *parties, RATES)
        if ours != (row["tax_class"], Money.parse(row["vat"]), Money.parse(row["ewt"])):
            missed.append(row)
    assert (len(rows), len(missed)) == (2797, 4)
    assert all(
        Fraction(row["ewt"]) - Fraction(row["amount"]) / 50 == Fraction("0.005") for row in missed
    )


@pytest.mark.parametrize(
    ("amount", "ewt"),
    [("0.25", "0.00"), ("0.75", "0.02"), ("1.25", "0.02"), ("1.26", "0.03"), ("0.74", "0.01")],
)
def test_a_tax_is_rounded_half_to_even_in_a_sale_and_in_a_refund(amount, ewt):
    assert tax(Money.parse(amount), RATES.ewt_percent) == Money.parse(ewt)
    assert tax(-Money.parse(amount), RATES.ewt_percent) == -Money.parse(ewt)


def test_a_pair_is_rounded_half_away_from_zero():
    assert calculate_pair_amount(Money(5), Money(10), Money(20)) == Money(3)


@pytest.mark.parametrize(
    ("issued", "due"),
    [("2025-02-12", "2025-02-25"), ("2025-02-25", "2025-02-25"), ("2025-12-26", "2026-01-25")],
)
def test_a_statement_is_due_on_the_first_25th_on_or_after_its_date(issued, due):
    assert due_date(date.fromisoformat(issued)) == date.fromisoformat(due)
