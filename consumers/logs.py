"""The service's log: a line of JSON for each event on standard error, or plain text on a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

from consumers import internals
from ledger.cli.terminal import printable
from ledger.store.database import NOTICES


def say(level: str, event: str, message: object, **fields: object) -> None:
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    if sys.stderr.isatty():
        line = f"{time} {level} {printable(str(message))}"
    else:
        line = json.dumps(
            {"time": time, "level": level, "event": event, "message": str(message), **fields}
        )
    sys.stderr.write(line + "\n")


class _Client(logging.Handler):
    """Keeps aiokafka quiet. It logs each retry, but only its log says why a connection failed."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.cause = internals.cause_in(record.msg, record.args) or self.cause


class _Waiting(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("warning", "database.waiting", record.getMessage())


client = _Client()


def take_over() -> None:
    """Let nothing be logged but through `say`."""
    NOTICES.handlers, NOTICES.propagate = [_Waiting()], False
    for name in ("aiokafka", "asyncio", "faststream", "psycopg"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [client], False
