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
    """Numbers its messages, so that a second publisher of the same ones only repeats them."""

    def __init__(self) -> None:
        self._count = 0

    def _next(self, name: str) -> tuple[str, Origin]:
        self._count += 1
        return f"{name}-{self._count}", Origin(SOURCE, self._count)

    def facts(self, facts: Iterable[Fact]) -> list[Message]:
        records = [
            record_of(f.TYPE, codec.to_builtins(f), SOURCE, *self._next(f.TYPE.split(".")[1]))
            for f in facts
        ]
        messages = [message for message in parse(records) if isinstance(message, Message)]
        assert len(messages) == len(records)
        return messages

    def rows(self, rows: Rows, size: int | None = None, revision: int = 0) -> list[Message]:
        """As one message, or as several of a size."""
        whole, size, messages = (
            message_of(rows, SOURCE, "", Origin(SOURCE), revision),
            size or len(rows),
            [],
        )
        for start in range(0, len(rows), size):
            id, origin = self._next(rows.kind.name)
            record, stop = replace(whole.record, origin=origin), min(len(rows), start + size)
            messages.append(replace(whole, id=id, record=record, start=start, stop=stop))
        return messages
