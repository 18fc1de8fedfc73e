"""Divides long lists into pages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec import Struct

T = TypeVar("T")
DEFAULT_PAGE_SIZE = 100
MAX_PAGE_SIZE = 1000


class Page(Struct, Generic[T]):
    """Some items of a list of `total` items.

    `position` is the log's position. Pass it as `as_of` when asking for later pages, so that they
    do not shift while the ledger grows.
    """

    items: list[T]
    total: int
    offset: int
    limit: int
    position: int


@dataclass(frozen=True)
class PageRequest:
    """Asks for at most `limit` items of a list, after skipping the first `offset`."""

    offset: int = 0
    limit: int = DEFAULT_PAGE_SIZE

    def select(self, all_items: Sequence[T]) -> Sequence[T]:
        """Return the items that belong on the requested page."""
        return all_items[self.offset : self.offset + self.limit]

    def build_page(self, items: Sequence[T], total: int, position: int) -> Page[T]:
        """Return a page of items that are already selected from a list of `total` items."""
        return Page(list(items), total, self.offset, self.limit, position)

    def paginate(self, all_items: Sequence[T], position: int) -> Page[T]:
        """Return the requested page of a whole list, which was read at a position in the log."""
        return self.build_page(self.select(all_items), len(all_items), position)
