"""Looks up claims that a run has fixed. The books hold only the open ones; the others are found in the log."""

from collections.abc import Collection, Iterable

from ledger.domain.obligations import StartedClaim
from ledger.settlement.books.books import Books
from ledger.store.names import lookup_name


def started_claims(books: Books, names: Iterable[str]) -> dict[str, StartedClaim]:
    """Each of the named claims that has started, as last fixed."""
    state, wanted = books.obligations, set(names)
    found = {name: state.claims[name] for name in wanted if name in state.claims}
    if state.reviewed:
        found |= {started.claim: started for _, started in history_of(books, wanted - found.keys())}
    return found


def history_of(books: Books, names: Collection[str]) -> list[tuple[int, StartedClaim]]:
    """Each time that a run fixed one of the claims, with its position in the log."""
    rows = books.log.named(
        [lookup_name("started", name) for name in names], position=books.position
    )
    bodies = [(row.position, row.body) for row in rows]
    return [
        (at, body) for at, body in bodies if isinstance(body, StartedClaim) and body.claim in names
    ]
