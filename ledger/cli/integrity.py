"""The commands that guard the log: `verify`, `rebuild` and `keygen`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.audit import MOST_LISTED
from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    notice,
    print_json,
    printable,
    progress,
    reading,
    show,
)
from ledger.errors import LedgerError


def _public_key(text: str) -> str:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise typer.BadParameter(
            "give the 64 hexadecimal digits that `keygen` printed, and not a file"
        )
    return text


def verify(
    bundle: Annotated[
        Path | None,
        typer.Argument(
            metavar="[BUNDLE]",
            help="An audit bundle from `export`, to check in place of the store.",
        ),
    ] = None,
    seal: Annotated[
        list[str] | None,
        typer.Option(metavar="POSITION:HASH", help="A published seal that the log must hold."),
    ] = None,
    public_key: Annotated[
        str | None,
        typer.Option(
            metavar="HEX", parser=_public_key, help="The key that must have signed each seal."
        ),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="POSITION:HASH",
            help="Check only what follows this seal. All up to it is trusted to be as you last verified it.",
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Check the log's integrity, the books' balance and every period's replay."""
    from ledger.audit.verify import verify as verified

    if bundle and since is not None:
        raise typer.BadParameter("a bundle is verified whole; leave it out", param_hint="--since")
    with progress("Verifying") as step:
        if bundle:
            from ledger.audit.bundle import verify_bundle

            result = verify_bundle(bundle, seal or [], public_key, step)
        else:
            with reading(db) as log:
                result = verified(log, seal or (), public_key, step, since)
    if output is Format.json:
        print_json(result)
    else:
        show(
            [result], ["events", "periods", "runs_repeated", "seals", "signed_by", "errata"], output
        )
    for erratum in result.errata:
        notice(f"erratum: {erratum}")
    for approval in result.approvals:
        notice(approval)
    if result.problems:
        raise LedgerError("\n  - ".join(["verification failed:", *result.problems[:MOST_LISTED]]))
    notice(f"Verified from the seal on. {result.trusted}" if result.trusted else "Verified.")
    if bundle and not seal and not public_key:
        notice(
            "To rule out a bundle rewritten whole, add your invoice's --seal or the operator's --public-key."
        )


def rebuild(db: Db = DEFAULT_DB) -> None:
    """Make the snapshots, the lookup table and the outbox again from the log."""
    from ledger.audit import read_models
    from ledger.store.log import Log

    with Log.open(db) as log:
        print(f"Rebuilt from {read_models.rebuild(log):,} events.")


def keygen(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="For the private key; it must not exist.")
    ],
) -> None:
    """Make an Ed25519 key for signing seals, and print its public half."""
    from ledger.store import seals

    print(seals.make_key(file))
    notice(
        printable(
            f"Publish that public key, and set {seals.KEY_VARIABLE}={file} wherever runs are posted."
        )
    )
