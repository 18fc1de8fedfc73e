"""Starting again after a fault of Kafka's, and putting that fault into words."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiokafka import errors

from consumers import internals, logs
from consumers.retry import Backoff, Interrupted
from consumers.rewinds import Rewound
from consumers.settings import Kafka
from ledger.errors import LedgerError

T = TypeVar("T")
FAULTS = (Interrupted, errors.KafkaError, OSError)
_REMEDIES = {  # by words of the cause
    "Authorization": "check its access lists, or run `wesm-kafka doctor`",
    "Authentication": "check the WESM_KAFKA settings for signing in",
    "SaslMechanism": "check WESM_KAFKA_MECHANISM",
    "certificate": "check WESM_KAFKA_CA and WESM_KAFKA_CERT",
    " closed": "check that it is running, and whether it wants WESM_KAFKA_CA, WESM_KAFKA_CERT or a sign-in",
    "NotEnoughReplicas": "start the brokers that are down",
    "InvalidSessionTimeout": "give a WESM_KAFKA_SESSION_TIMEOUT that the brokers allow",
}


async def persistently(kafka: Kafka, backoff: Backoff, attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat an attempt until Kafka lets it finish. Each starts afresh, so no client's state outlives a fault."""
    while True:
        ours, logs.client.cause = asyncio.all_tasks(), ""
        try:
            return await attempt()
        except Exception as caught:
            error = caught
            while isinstance(error, ExceptionGroup):
                error = next(
                    (e for e in error.exceptions if isinstance(e, LedgerError)), error.exceptions[0]
                )
            if isinstance(error, Rewound):  # logged already, and no fault of Kafka's
                continue
            if isinstance(error, UnicodeDecodeError) and internals.tolerate_odd_headers():
                error = Interrupted(
                    "a header's name is not UTF-8, so reading is slower until a restart"
                )
            if not isinstance(error, FAULTS):
                raise error from None
        finally:
            for abandoned in asyncio.all_tasks() - ours:
                abandoned.cancel()
        await backoff.failed("; ".join(filter(None, explained(kafka, error))))


def explained(kafka: Kafka, error: BaseException) -> tuple[str, str]:
    """The cause and the remedy."""
    if isinstance(error, Interrupted):
        cause, _, remedy = str(error).rpartition("; ")
        return (cause, remedy) if cause else (remedy, "")
    cause = "no answer in time" if isinstance(error, TimeoutError) else str(error)
    if "Unable to bootstrap" in cause:
        cause = logs.client.cause or cause
    remedy = next(
        (
            remedy
            for words, remedy in _REMEDIES.items()
            if words in f"{type(error).__name__} {cause}"
        ),
        "check that it is running, --kafka and the WESM_KAFKA settings",
    )
    return f"Kafka at {kafka.servers} failed: {cause:.300}", remedy
