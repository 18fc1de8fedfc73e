"""Writes end-users' credits for a utility's billing system."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from ledger.errors import LedgerError
from ledger.settlement.passing_on.redistribution import Credits

_CENTAVO = pl.lit("0.01").cast(pl.Decimal(18, 2))
# Like every CSV of ours, it holds no text that a spreadsheet would run as a formula.
_AS_TEXT = pl.col("customer").str.replace(r"^\s*[=+@-]", "'$0")


@contextmanager
def credits_file(path: Path) -> Iterator[Credits]:
    """CSV or Parquet, by the extension. The file appears only once it is whole."""
    if not path.absolute().parent.is_dir() or path.is_dir():
        raise LedgerError(f"{path} cannot be written; name a file in a folder that exists")
    as_csv = path.suffix.lower() == ".csv"
    with TemporaryDirectory(dir=path.absolute().parent, prefix=".credits-") as folder:
        whole, months = Path(folder, "credits"), list[pl.LazyFrame]()

        def write(credits: pl.DataFrame, month: str, credit_period: str) -> None:
            if as_csv:
                with whole.open("ab") as file:
                    rows = _columns(credits.lazy().with_columns(_AS_TEXT), month, credit_period)
                    rows.sink_csv(file, include_header=not file.tell())
            else:  # a Parquet file cannot be added to, so the months wait on disk
                credits.write_ipc(Path(folder, month), compression="lz4")
                months.append(
                    _columns(pl.scan_ipc(Path(folder, month), glob=False), month, credit_period)
                )

        yield write
        if months:
            pl.concat(months, parallel=False).sink_parquet(whole, compression_level=1)
        whole.replace(path)


def _columns(credits: pl.LazyFrame, month: str, credit_period: str) -> pl.LazyFrame:
    amount = (pl.col("centavos").cast(pl.Decimal(38, 0)) * _CENTAVO).cast(pl.Decimal(18, 2))
    return credits.select(
        "customer", for_period=pl.lit(month), credit_period=pl.lit(credit_period), amount=amount
    )
