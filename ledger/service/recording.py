"""Records what a person asks for as a message in the log, like any other message."""

from typing import NamedTuple
from uuid import uuid4

from ledger.messages.facts import Fact
from ledger.settlement.facts.intake import ingest_fact
from ledger.store.log import Log
from ledger.store.receipts import COMMAND_SOURCE

_RANDOM_ID_DIGITS = 12


class RecordedCommand(NamedTuple):
    """The message that a command became: its source, its id and its receipt number."""

    source: str
    id: str
    receipt: int


def record_command(log: Log, fact: Fact, command: str, by: str | None = None) -> RecordedCommand:
    """Store a fact under a new random id that begins with the command's name.

    `by` names the person in the message's origin, for a fact that has no field for a name.
    """
    message_id = f"{command}-{uuid4().hex[:_RANDOM_ID_DIGITS]}"
    place = f"wesm-ledger {command} by {by}" if by else f"wesm-ledger {command}"
    receipt = ingest_fact(log, fact, COMMAND_SOURCE, message_id, place)
    return RecordedCommand(COMMAND_SOURCE, message_id, receipt)
