"""Tables with a column for each interval or each resource, turned into a row for each figure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import polars as pl

from ledger.files.formats.sheets import Heading, Sheet

FIGURES = "figures"  # the header of the one column that they become


def lengthened(
    sheet: Sheet, heading: Heading, labels: Mapping[int, str], title: str
) -> tuple[Sheet, Heading]:
    """The labelled columns become two: `title`, with each one's label, and the figures. Empty cells are left out."""
    width = max(n for n, cell in enumerate(heading.cells) if cell.strip()) + 1
    kept = [n for n in range(width) if n not in labels]
    beyond = (
        [width, width + 1] if heading.delimiter else []
    )  # so that a row that is too long still shows
    long = Heading(
        heading.line,
        [*(heading.cells[n] for n in kept), title, FIGURES],
        heading.delimiter,
        (*(heading.names[n] for n in kept), title, FIGURES),
    )
    sources = [*map(str, kept), "label", "figure", *map(str, beyond)]

    def body(_: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        for frame in sheet.body(heading, sorted({*kept, *labels, *beyond})):
            rows = frame.unpivot(
                [*map(str, labels)],
                index=["line", *map(str, [*kept, *beyond])],
                variable_name="label",
                value_name="figure",
            )
            yield (
                rows.filter(pl.col("figure").str.strip_chars() != "")
                .sort("line", maintain_order=True)
                .with_columns(
                    pl.col("label").replace({str(n): label for n, label in labels.items()})
                )
                .select("line", *(pl.col(sources[n]).alias(str(n)) for n in positions))
            )

    first_rows = [
        [""] * n + [cell] for n, at in enumerate(kept) for cell in sheet.sample(heading, at)
    ]
    first_rows += [[""] * len(kept) + [label] for label in labels.values()]
    return replace(sheet, body=body, first_rows=first_rows, rows=0), long
