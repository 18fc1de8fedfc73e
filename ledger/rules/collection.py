"""How a customer's payments reach claimants (DC 10.4.5).

Payments settle the oldest statement first, and are shared among its claims by the amounts due.
"""

from collections.abc import Iterable, Mapping, Sequence

from ledger.rules.money import ZERO, Money, split


def net_of_reversals(amounts: Iterable[Money]) -> list[Money]:
    """Return what is left of each amount once the negative ones have cancelled positive ones.

    A negative amount cancels the latest amounts before it, and any rest cancels those that follow.
    So a refund cancels a claim's latest installments, and a repayment cancels the latest payments.
    """
    remaining: list[Money] = []
    to_cancel = ZERO
    for amount in amounts:
        if amount < ZERO:
            to_cancel -= amount
        remaining.append(max(amount, ZERO))
        for index in reversed(range(len(remaining))):
            if not to_cancel:
                break
            cancelled = min(to_cancel, remaining[index])
            remaining[index] -= cancelled
            to_cancel -= cancelled
    return remaining


def latest_payments(payments: Sequence[Money], total: Money) -> list[Money]:
    """Return the last payments that add up to a total, with only a part of the earliest of them.

    If all the payments come to less than the total, all are returned.
    """
    latest_first = []
    uncovered = total
    for payment in reversed(payments):
        if part := min(payment, uncovered):
            latest_first.append(part)
            uncovered -= part
    return latest_first[::-1]


def split_partial_payments(due: Mapping[str, Money], payments: Iterable[Money]) -> dict[str, Money]:
    """Return what each claim on one statement gets from payments that do not cover them all.

    Each payment is split by the amounts that are still due when it arrives.
    """
    still_due = dict(due)
    for payment in payments:
        for claim, part in split(payment, still_due).items():
            still_due[claim] -= part
    return {claim: amount - still_due[claim] for claim, amount in due.items() if amount > ZERO}
