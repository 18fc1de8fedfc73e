"""Wraps the synthetic facts and rows as messages."""

from collections.abc import Iterable

from msgspec.structs import replace

from ledger.messages import codec
from ledger.messages.facts import Fact
from ledger.messages.inbound import Message, message_of, parse, record_of
from ledger.messages.origin import Origin
from ledger.messages.rows import Rows

SOURCE = "sample"


class Publisher:
    """Numbers its messages in order, so that a second run of the same ones only repeats them."""

    def __init__(self) -> None:
        self._count = 0

    def _next_id(self, name: str) -> tuple[str, Origin]:
        """Return the id and the origin of the next message."""
        self._count += 1
        return f"{name}-{self._count}", Origin(SOURCE, self._count)

    def facts(self, facts: Iterable[Fact]) -> list[Message]:
        """Wrap each fact as a message, checked by the ledger's own parser."""
        records = []
        for fact in facts:
            id, origin = self._next_id(fact.TYPE.split(".")[1])
            records.append(record_of(fact.TYPE, codec.to_builtins(fact), SOURCE, id, origin))
        messages = [message for message in parse(records) if isinstance(message, Message)]
        assert len(messages) == len(records)
        return messages

    def rows(self, rows: Rows, size: int | None = None, revision: int = 0) -> list[Message]:
        """Wrap rows as one message, or as several of `size` rows each."""
        whole = message_of(rows, SOURCE, "", Origin(SOURCE), revision)
        size = size or len(rows)
        messages = []
        for start in range(0, len(rows), size):
            id, origin = self._next_id(rows.kind.name)
            record = replace(whole.record, origin=origin)
            stop = min(len(rows), start + size)
            messages.append(replace(whole, id=id, record=record, start=start, stop=stop))
        return messages
