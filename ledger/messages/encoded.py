"""A dictionary-encoded column of text, which lets each distinct text be parsed only once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.rules.arrays import Ints, Mask

# Up to this many texts are quicker to number in Python than in Polars.
_FEW_TEXTS = 200


@dataclass(frozen=True, eq=False)
class EncodedTexts:
    """A column as its distinct texts and each row's index into them. An empty cell is None."""

    texts: Sequence[str | None]
    index: Ints

    @classmethod
    def encode(cls, cells: pl.Series) -> "EncodedTexts":
        """Encode a Polars column of text. The texts are listed in order of first appearance."""
        if cells.null_count() == len(cells):
            return cls.constant(None, len(cells))
        if len(cells) > _FEW_TEXTS and cells[0] == cells[1]:
            # A column that starts with a repeat is probably sorted, and has few runs to encode.
            run_lengths, run_texts = cells.rle().struct.unnest().get_columns()
            runs = cls._encode_each(run_texts)
            return cls(runs.texts, runs.index.repeat(run_lengths.to_numpy()))
        return cls._encode_each(cells)

    @classmethod
    def _encode_each(cls, cells: pl.Series) -> "EncodedTexts":
        """Encode a column cell by cell, without looking for runs of equal cells."""
        if len(cells) <= _FEW_TEXTS:
            return cls.from_list(cells.to_list())
        distinct = cells.unique(maintain_order=True)
        if distinct.has_nulls():
            distinct = distinct.drop_nulls()
        texts = distinct.to_list()
        codes = cells.cast(pl.Enum(distinct)).to_physical()
        if codes.has_nulls():
            codes = codes.cast(pl.Int64).fill_null(len(texts))
            texts.append(None)
        return cls(texts, codes.to_numpy().astype(np.int64, copy=False))

    @classmethod
    def from_list(cls, cells: Sequence[str | None]) -> "EncodedTexts":
        """Encode a list of cells, numbering the distinct texts in order of first appearance."""
        codes: dict[str | None, int] = {}
        index = [codes.setdefault(cell, len(codes)) for cell in cells]
        return cls(list(codes), np.array(index, np.int64))

    @classmethod
    def constant(cls, text: str | None, row_count: int) -> "EncodedTexts":
        return cls([text], np.zeros(row_count, np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence["EncodedTexts"]) -> "EncodedTexts":
        """Join columns end to end."""
        codes: dict[str | None, int] = {}
        indexes = [
            part.spread([codes.setdefault(text, len(codes)) for text in part.texts])
            for part in parts
        ]
        return cls(list(codes), np.concatenate(indexes))

    def text_at(self, row: int) -> str | None:
        return self.texts[int(self.index[row])]

    def spread(self, numbers: Sequence[int]) -> Ints:
        """Given a number for each distinct text, return the number of each row."""
        return np.array(numbers, np.int64).take(self.index)

    def where(self, conditions: Sequence[bool]) -> Mask:
        """Given a condition for each distinct text, return the rows for which it holds."""
        return np.array(conditions, bool).take(self.index)

    def is_filled(self) -> Mask:
        return self.where([text is not None for text in self.texts])

    def replace_texts(self, new_texts: Sequence[str | None]) -> "EncodedTexts":
        """Replace each distinct text with the new one at its place, merging any that are equal."""
        if len(set(new_texts)) == len(new_texts):
            return EncodedTexts(new_texts, self.index)
        merged = self.from_list(new_texts)
        return EncodedTexts(merged.texts, merged.index.take(self.index))

    def take(self, rows: Ints | Mask | slice) -> "EncodedTexts":
        """Return some rows. Texts that none of them has are dropped."""
        index = self.index[rows]
        is_used = np.zeros(len(self.texts), bool)
        is_used[index] = True
        used_count = int(np.count_nonzero(is_used))
        if is_used[:used_count].all():
            # Only texts at the end of the list are dropped, so the others keep their numbers.
            return EncodedTexts(self.texts[:used_count], index)
        texts = [self.texts[code] for code in np.flatnonzero(is_used).tolist()]
        new_codes = np.cumsum(is_used) - 1
        return EncodedTexts(texts, new_codes.take(index))

    def to_series(self, name: str = "") -> pl.Series:
        return pl.Series(name, self.texts, pl.String).gather(self.index)
