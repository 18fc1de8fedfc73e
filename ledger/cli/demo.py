"""Transitional: call `ledger.cli.printing.demo.print_tour` instead of these three."""

from ledger.cli.printing.demo import print_tour

audit_an_old_period = print_tour


def show_the_mistake(db: str) -> None:
    pass


show_a_bill = show_the_mistake
