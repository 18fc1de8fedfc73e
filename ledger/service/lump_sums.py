"""The use case that divides a utility's lump sum among its end-users."""

from pathlib import Path

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.importing.credits import credits_file
from ledger.files.importing.lump_sums import LumpSumFile, write_credits
from ledger.files.options import ImportOptions
from ledger.messages.outbound import LumpSumRedistributed
from ledger.service.arguments import (
    AmountArgument,
    DateArgument,
    UsageError,
    parse_amount,
    parse_date_or_today,
)
from ledger.service.store import Store

__all__ = ["redistribute"]

_CREDIT_SUFFIXES = (".csv", ".parquet")


def redistribute(
    store: Store,
    participant: str,
    *,
    received: DateArgument,
    output: Path,
    consumption_file: Path | None,
    amount: AmountArgument | None,
    options: ImportOptions,
    notify: Notify,
) -> LumpSumRedistributed:
    """Divide a lump sum by kWh, record the result, and write the end-users' credits to `output`.

    Without a consumption file and an amount, write the credits that the ledger already holds.
    """
    received_date = parse_date_or_today(received)
    _require_valid_output(output, consumption_file)
    lump_sum = _build_lump_sum(consumption_file, amount, options)
    with credits_file(output) as write_month:
        log = store.open(create=True) if lump_sum else store.open_for_reading()
        return write_credits(log, participant, received_date, lump_sum, write_month, notify)


def _require_valid_output(output: Path, consumption_file: Path | None) -> None:
    """Raise UsageError unless `output` is a CSV or Parquet file other than the input file."""
    if consumption_file and output.resolve() == consumption_file.resolve():
        cause = "that is the input file"
    elif output.suffix.lower() not in _CREDIT_SUFFIXES:
        cause = "its name does not end in .csv or .parquet"
    else:
        return
    raise UsageError(
        Diagnostic(
            "invalid_output",
            f"the credits cannot be written to {output}, because {cause}",
            hint="give --output the name of a new .csv or .parquet file",
            values={"file": str(output)},
        )
    )


def _build_lump_sum(
    consumption_file: Path | None, amount: AmountArgument | None, options: ImportOptions
) -> LumpSumFile | None:
    """Validate a new lump sum and its file. Return None if neither of them is given."""
    if consumption_file is None and amount is None:
        return None
    if consumption_file is None or amount is None:
        raise UsageError(
            Diagnostic(
                "incomplete_lump_sum",
                "a new lump sum needs both a consumption file and an amount",
                hint="give FILE and --amount together, or omit both to write recorded credits",
            )
        )
    pesos = parse_amount(amount or 0, "--amount")
    if pesos.units < 0:
        raise UsageError(
            Diagnostic(
                "negative_lump_sum",
                "a lump sum cannot be negative",
                hint="give --amount the positive amount that the utility received",
                values={"amount": str(pesos)},
            )
        )
    if not consumption_file.is_file():
        raise LedgerError(
            Diagnostic(
                "file_not_found",
                f"there is no file {consumption_file}",
                hint="check the path",
                values={"file": str(consumption_file)},
            )
        )
    return LumpSumFile(consumption_file, pesos, options)
