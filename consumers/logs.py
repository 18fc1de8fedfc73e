"""The service's log: one line of JSON for each event, or plain text on a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

from ledger.cli.terminal import escape_controls
from ledger.diagnostics import Diagnostic
from ledger.store.database import NOTICES

LOGGER = logging.getLogger("wesm.kafka")
# These log every retry. The service reports each failure once, with its cause.
_SILENCED_LIBRARIES = ("aiokafka", "asyncio", "faststream", "psycopg", "uvicorn")


def info(event: str, message: Diagnostic | str, **fields: object) -> None:
    _log_event(logging.INFO, event, message, fields)


def warning(event: str, message: Diagnostic | str, **fields: object) -> None:
    _log_event(logging.WARNING, event, message, fields)


def error(event: str, message: Diagnostic | str, **fields: object) -> None:
    _log_event(logging.ERROR, event, message, fields)


def _log_event(
    level: int, event: str, message: Diagnostic | str, fields: dict[str, object]
) -> None:
    """Log a named event. A diagnostic adds its code and values to the event's JSON fields."""
    if isinstance(message, Diagnostic):
        fields = {"code": message.code, "values": message.values, **fields}
    LOGGER.log(level, "%s", message, extra={"event": event, "fields": fields})


class EventFormatter(logging.Formatter):
    """Formats a record as a line of JSON, or as plain text if standard error is a terminal."""

    def __init__(self, default_event: str) -> None:
        super().__init__()
        self._default_event = default_event

    def format(self, record: logging.LogRecord) -> str:
        """Format a log record as a plain line on a terminal, and as a line of JSON elsewhere."""
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        message = record.getMessage()
        if sys.stderr.isatty():
            return f"{time} {level} {escape_controls(message)}"
        event = getattr(record, "event", self._default_event)
        fields = getattr(record, "fields", {})
        entry = {"time": time, "level": level, "event": event, "message": message, **fields}
        return json.dumps(entry)


class _StandardErrorHandler(logging.Handler):
    """Writes to the current `sys.stderr`, even if it is replaced after logging is configured."""

    def emit(self, record: logging.LogRecord) -> None:
        sys.stderr.write(self.format(record) + "\n")


def configure_logging() -> None:
    """Send the service's events to standard error, and silence the libraries' own logs."""
    # The store logs only one thing: that it is waiting for another writer.
    for logger, default_event in ((LOGGER, "message"), (NOTICES, "database.waiting")):
        handler = _StandardErrorHandler()
        handler.setFormatter(EventFormatter(default_event))
        logger.handlers = [handler]
        logger.propagate = False
        logger.setLevel(logging.INFO)
    for name in _SILENCED_LIBRARIES:
        library_logger = logging.getLogger(name)
        library_logger.handlers = [logging.NullHandler()]
        library_logger.propagate = False
