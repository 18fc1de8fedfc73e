"""How payments reach claimants (DC 10.4.5)."""

import pytest

from ledger.rules.collection import latest_payments, net_of_reversals, split_partial_payments
from ledger.rules.money import Money


def monies(*units):
    return [*map(Money, units)]


@pytest.mark.parametrize(
    ("amounts", "left"),
    [
        ((10, 10, -15), (5, 0, 0)),
        ((10, -15, 10), (0, 0, 5)),
        ((-3, 2, 2), (0, 0, 1)),
        ((1, 2), (1, 2)),
    ],
)
def test_a_reversal_cancels_the_latest_amounts_before_it_or_else_the_next(amounts, left):
    assert net_of_reversals(monies(*amounts)) == monies(*left)


def test_the_latest_payments_make_up_what_goes_beyond_the_statements_paid_in_full():
    assert latest_payments(monies(50, 30, 0, 20), Money(35)) == monies(15, 20)


def test_each_payment_is_split_by_what_is_still_due():
    due = {"K": Money(2), "L": Money(2)}
    assert split_partial_payments(due, monies(1)) == {"K": Money(1), "L": Money(0)}
    assert split_partial_payments(due, monies(1, 1)) == {"K": Money(1), "L": Money(1)}
