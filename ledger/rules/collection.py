"""How a customer's payments reach claimants: oldest statement first, by the amounts due (DC 10.4.5)."""

from collections.abc import Iterable, Mapping, Sequence

from ledger.rules.money import ZERO, Money, split


def net_of_reversals(amounts: Iterable[Money]) -> list[Money]:
    """What is left of each amount, once each negative one has cancelled the latest before it, or else the next.

    So a refund cancels a claim's latest installments, and money paid back cancels the latest payments.
    """
    left: list[int] = []
    owed = 0
    for amount in amounts:
        left.append(max(amount.units, 0))
        owed += max(-amount.units, 0)
        for n in reversed(range(len(left))) if owed else ():
            taken = min(owed, left[n])
            left[n], owed = left[n] - taken, owed - taken
    return [Money(units) for units in left]


def latest_payments(payments: Sequence[Money], total: Money) -> list[Money]:
    """The last payments that make up a total, the earliest of them in part. With too few, all of them."""
    parts = []
    for payment in reversed(payments):
        if part := min(payment, total):
            parts.append(part)
            total -= part
    return parts[::-1]


def paid_in_part(due: Mapping[str, Money], payments: Iterable[Money]) -> dict[str, Money]:
    """What each claim on one statement gets. Each payment is split by what is still due when it comes."""
    left = dict(due)
    for payment in payments:
        for claim, part in split(payment, left).items():
            left[claim] -= part
    return {claim: amount - left[claim] for claim, amount in due.items() if amount > ZERO}
