"""`demo`: a ledger to look around in."""

import shlex
from typing import Annotated

import typer

from ledger.cli import reports
from ledger.cli.terminal import reading


def demo(
    # Not WESM_DB: made-up figures must never reach a real ledger through a forgotten variable.
    db: Annotated[
        str, typer.Option("--db", metavar="STORE", help="Where to keep the demo.")
    ] = "demo.db",
) -> None:
    """Settle half a year of a made-up market, with no broker."""
    from ledger.sample.loading import load_demo
    from ledger.store.log import Log

    with Log.open(db, create=True) as log:
        load_demo(log)
    reports.pool(db=db)
    show_the_mistake(db)
    show_a_bill(db)
    audit_an_old_period(db)


def show_the_mistake(db: str) -> None:
    from ledger.checks.records import reviews_of
    from ledger.cli.review import print_findings
    from ledger.sample.story import MISTAKE_IN
    from ledger.settlement.books.books import Books

    with reading(db) as log:
        finals = [review for review in reviews_of(log, MISTAKE_IN) if review.run == "final"]
        issued = Books(log).statement(MISTAKE_IN)
    if not finals:  # the demo of an earlier release
        return
    held = finals[-1]
    print(
        f"\nOne day of a meter was sent in kWh. Review held the final run of {MISTAKE_IN}, whose surplus would"
        f"\nhave been PHP {held.profile.surplus:,}. Two of its {len(held.findings)} findings:\n"
    )
    print_findings(
        finding for finding in held.findings if finding.check in ("balance", "meter_size")
    )
    print(
        f"\nThe readings were sent again in MWh. The run went ahead by itself, with {len(finals[0].findings)} findings"
        f"\nand a surplus of PHP {issued.surplus:,}."
    )


def show_a_bill(db: str) -> None:
    from ledger.cli.invoicing import print_bill
    from ledger.reports.bills import Bills

    with reading(db) as log:
        bill = Bills(log, "2026-05").of("DU-01")
    if bill.documents:
        print()
        print_bill(bill)


def audit_an_old_period(db: str, program: str = "wesm-ledger") -> None:
    from ledger.audit.replay import replay
    from ledger.errors import LedgerError
    from ledger.store.log import Log

    with Log.open(db, read_only=True) as log:
        again = replay(log, "2026-03", None, None)
    if not again.seal:
        raise LedgerError(
            "the replay of 2026-03 differs from its statement; run `wesm-ledger verify`"
        )
    store = "--db " + shlex.quote(db if "://" not in db else "URL")
    print(
        f"\nReplay of 2026-03 from the facts known at its final run: all {len(again.lines)} lines are as issued,"
        "\nthough a reading of that period has been corrected since. Try:\n"
        f"\n  {program} statement 2026-05 {store}"
        f"\n  {program} explain 2026-05 DU-01 --kind rebate {store}"
        f"\n  {program} check 2026-06 {store}"
        f"\n  {program} bills 2026-05 --output bills {store}"
        f"\n  {program} diff 2026-03 {store}"
        f"\n  {program} serve {store}    # then open http://127.0.0.1:8000"
    )
