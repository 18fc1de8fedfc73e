"""The commands that trade figures with others: `export` and `reconcile`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ledger.cli.intake import Columns, DecimalMark, Encoding, Sheet, Totals
from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    Period,
    notice,
    parse_period,
    print_json,
    progress,
    reading,
    show,
)
from ledger.errors import LedgerError

Participant = Annotated[
    str | None, typer.Option(metavar="ID", help="Only its lines, and those billed to it.")
]


def export(
    period: Annotated[
        str | None,
        typer.Argument(
            metavar="[PERIOD]",
            parser=parse_period,
            help="A final period. The journal of all needs none.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A statement (.csv, .parquet, .xlsx), the journal (.beancount) or an audit bundle (.bundle)."
            " Without it, CSV or the journal is printed.",
        ),
    ] = None,
    form: Annotated[
        Literal["csv", "parquet", "xlsx", "beancount", "bundle"] | None,
        typer.Option("--format", help="What to write, whatever the file's extension."),
    ] = None,
    participant: Participant = None,
    preliminary: Annotated[
        bool,
        typer.Option(
            "--preliminary", help="Export the latest preliminary statement, marked as such."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
) -> None:
    """Write a statement as CSV, Parquet or Excel, the journal for Beancount, or an audit bundle."""
    from ledger.exports import export

    try:
        chosen = export.choose_format(out, form, period, participant, preliminary)
    except export.ExportUsageError as error:
        raise typer.BadParameter(str(error)) from None
    if out is None and chosen not in ("csv", "beancount"):
        raise typer.BadParameter(f"{chosen} is not text; name a file with --output")
    with reading(db) as log:
        if out is None:
            export.write(log, sys.stdout.buffer, chosen, period, participant, None, preliminary)
            return
        with progress("Exporting") as step:
            export.export(log, out, chosen, period, participant, step, preliminary)
    notice(
        f"Wrote {out}."
        + (f" Check it anywhere with: wesm-ledger verify {out}" * (chosen == "bundle"))
    )


def reconcile(
    period: Period,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            readable=False,  # the reader says what is wrong with a path
            help="Lines (participant, kind, amount) or pairs (seller, buyer, amount, vat, ewt),"
            " as CSV, .xlsx or Parquet. Without it, compare only the upstream surplus.",
        ),
    ] = None,
    participant: Participant = None,
    decimal: DecimalMark = None,
    totals: Totals = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    columns: Columns = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Hold someone else's figures against ours, party by party. It exits with 1 if any differ."""
    from ledger.audit import reconcile
    from ledger.files.importing.figures import PairFigure, read_figures
    from ledger.files.options import ImportOptions

    options = ImportOptions(
        decimal=decimal, totals=totals, encoding=encoding, sheet=sheet, columns=columns or ()
    )
    figures = read_figures(file, options, notice) if file else None
    of_pairs = any(isinstance(figure, PairFigure) for figure in figures or ())
    with reading(db) as log, progress(f"Reconciling {period}") as step:
        found = reconcile.reconcile(log, period, figures, participant, step)
    if output is Format.json:
        print_json(found)
    else:
        if output is Format.table:
            show(found.totals, reconcile.Total.__struct_fields__, output, f"Totals of {period}")
            print()
        shown = reconcile.PAIR_COLUMNS if of_pairs else reconcile.Difference.__struct_fields__
        show(found.differences, shown, output, "Differences (theirs less ours)")
    for note in found.notes:
        notice(f"note: {note}")
    if not found.agrees:
        wrong = [
            f"{t.kind} ({t.against}): {t.verdict}" for t in found.totals if t.verdict != "agrees"
        ]
        how = (
            f"allocation {period} --participant ID --explain"
            if of_pairs
            else f"explain {period} PARTICIPANT"
        )
        head = f"the figures differ; `wesm-ledger {how}` shows how ours arise:"
        raise LedgerError("\n  - ".join([head, *wrong[:20]]))
    notice("The figures agree.")
