"""One page of a list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec import Struct

T = TypeVar("T")
MOST_ITEMS = 1000


class Page(Struct, Generic[T]):
    items: list[T]
    total: int
    offset: int
    limit: int
    position: int  # of the log; pass it as `as_of` so that later pages do not shift under a writer


@dataclass(frozen=True)
class Window:
    offset: int = 0
    limit: int = 100

    def holding(self, items: Sequence[T], total: int, position: int) -> Page[T]:
        return Page(list(items), total, self.offset, self.limit, position)

    def of(self, everything: Sequence[T]) -> Sequence[T]:
        return everything[self.offset : self.offset + self.limit]

    def cut(self, everything: Sequence[T], position: int) -> Page[T]:
        return self.holding(self.of(everything), len(everything), position)
