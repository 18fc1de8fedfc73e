"""Writes end-users' credits as a file for a utility's billing system."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.display import FORMULA_START
from ledger.settlement.passing_on.redistribution import CreditWriter

_PESOS = pl.Decimal(18, 2)
# An apostrophe stops a spreadsheet from running a customer id such as =1+1 as a formula.
_CUSTOMER_AS_TEXT = (
    pl.when(pl.col("customer").str.contains(FORMULA_START))
    .then("'" + pl.col("customer"))
    .otherwise("customer")
    .alias("customer")
)


@contextmanager
def credits_file(path: Path) -> Iterator[CreditWriter]:
    """Yield a function that adds a month's credits to a file: CSV if so named, or else Parquet.

    The file appears at its path only when the block has ended without an error.
    """
    if not path.absolute().parent.is_dir() or path.is_dir():
        problem = Diagnostic(
            "cannot_write_file",
            f"{path} cannot be written",
            hint="name a file in a folder that exists",
            values={"path": str(path)},
        )
        raise LedgerError(problem)
    with TemporaryDirectory(dir=path.absolute().parent, prefix=".credits-") as folder:
        draft = Path(folder, "credits")
        parquet_months: list[pl.LazyFrame] = []

        def append_to_csv(credits: pl.DataFrame, month: str, credit_period: str) -> None:
            guarded = credits.lazy().with_columns(_CUSTOMER_AS_TEXT)
            with draft.open("ab") as file:
                rows = _select_output_columns(guarded, month, credit_period)
                rows.sink_csv(file, include_header=file.tell() == 0)

        def save_for_parquet(credits: pl.DataFrame, month: str, credit_period: str) -> None:
            # A Parquet file cannot be appended to, so each month waits in a file of its own.
            credits.write_ipc(Path(folder, month), compression="lz4")
            saved = pl.scan_ipc(Path(folder, month), glob=False)
            parquet_months.append(_select_output_columns(saved, month, credit_period))

        yield append_to_csv if path.suffix.lower() == ".csv" else save_for_parquet
        if parquet_months:
            pl.concat(parquet_months, parallel=False).sink_parquet(draft, compression_level=1)
        draft.replace(path)


def _select_output_columns(credits: pl.LazyFrame, month: str, credit_period: str) -> pl.LazyFrame:
    """Turn rows of `customer` and `centavos` into the file's columns, with amounts in pesos."""
    one_centavo = pl.lit("0.01").cast(_PESOS)
    amount = (pl.col("centavos").cast(pl.Decimal(38, 0)) * one_centavo).cast(_PESOS)
    return credits.select(
        "customer", for_period=pl.lit(month), credit_period=pl.lit(credit_period), amount=amount
    )
