"""`demo`: a ledger to look around in."""

import shlex
from typing import Annotated

import typer

from ledger.cli import reports


def demo(
    # Not WESM_DB: made-up figures must never reach a real ledger through a forgotten variable.
    db: Annotated[str, typer.Option("--db", metavar="STORE", help="Where to keep the demo.")] = "demo.db",
) -> None:
    """Settle half a year of a made-up market, with no broker."""
    from ledger.sample.loading import load_demo
    from ledger.store.log import Log

    with Log.open(db, create=True) as log:
        load_demo(log)
    reports.pool(db=db)
    audit_an_old_period(db)


def audit_an_old_period(db: str, program: str = "wesm-ledger") -> None:
    from ledger.audit.replay import replay
    from ledger.errors import LedgerError
    from ledger.store.log import Log

    with Log.open(db, read_only=True) as log:
        again = replay(log, "2026-03", None, None)
    if not again.seal:
        raise LedgerError("the replay of 2026-03 differs from its statement; run `wesm-ledger verify`")
    store = "--db " + shlex.quote(db if "://" not in db else "URL")
    print(
        f"\nReplay of 2026-03 from the facts known at its final run: all {len(again.lines)} lines are as issued,"
        "\nthough a reading of that period has been corrected since. Try:\n"
        f"\n  {program} statement 2026-05 {store}"
        f"\n  {program} explain 2026-05 DU-01 --kind rebate {store}"
        f"\n  {program} diff 2026-03 {store}"
        f"\n  {program} serve {store}    # then open http://127.0.0.1:8000"
    )
