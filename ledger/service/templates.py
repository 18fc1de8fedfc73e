"""Use cases that give example tables for a user to fill in and import."""

from pathlib import Path

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.layouts import templates
from ledger.files.layouts.catalog import LAYOUTS, layout_named
from ledger.service.arguments import UsageError

_TEMPLATE_SUFFIXES = (".csv", ".xlsx")


def list_required_columns() -> dict[str, list[str]]:
    """Return the names of the required columns for each kind of table."""
    return {
        kind: [field.name for field in layout.fields if field.required]
        for kind, layout in LAYOUTS.items()
    }


def format_template(kind: str) -> str:
    """Return the example table of a kind as CSV text."""
    _require_known_kind(kind)
    return templates.as_csv(layout_named(kind))


def write_template(kind: str, output: Path) -> None:
    """Write the example table of a kind to a new CSV or Excel file."""
    _require_known_kind(kind)
    if output.suffix.lower() not in _TEMPLATE_SUFFIXES:
        raise UsageError(
            Diagnostic(
                "invalid_output",
                f"a template cannot be written as {output}",
                hint="give --output a name that ends in .csv or .xlsx",
            )
        )
    if output.exists():
        raise LedgerError(
            Diagnostic(
                "output_exists",
                f"{output} already exists",
                detail="It was not overwritten, because it may have been filled in.",
                hint="remove it, or give another name",
                values={"file": str(output)},
            )
        )
    templates.write(layout_named(kind), output)


def _require_known_kind(kind: str) -> None:
    """Raise UsageError unless there is a table layout with this name."""
    try:
        layout_named(kind)
    except LedgerError as error:
        raise UsageError(error.diagnostic) from None
