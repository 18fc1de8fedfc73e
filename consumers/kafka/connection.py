"""Connects to Kafka, reconnects after a failure, and explains that failure."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TypeVar

from aiokafka import errors
from faststream.kafka import KafkaBroker

from consumers import logs
from consumers.kafka import internals
from consumers.kafka.authentication import TokenUnavailable
from consumers.kafka.cluster import PUBLISH_BATCH_BYTES, Cluster
from consumers.kafka.settings import CLIENT_ID, Compression, KafkaSettings
from consumers.kafka.throttling import Throttling
from consumers.retry import Backoff, Interrupted, StaleConnection
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

T = TypeVar("T")

# The exceptions that a new connection may not run into. TimeoutError is an OSError.
CONNECTION_FAILURES = (Interrupted, errors.KafkaError, OSError)
_CLOSE_TIMEOUT_SECONDS = 1
# This lets every broker learn of an election before the next connection asks about it.
_STALE_PAUSE_SECONDS = 0.2
_MAX_CAUSE_LENGTH = 300
# OpenSSL's X509_V_ERR_CA_CERT_MISSING_KEY_USAGE.
_CA_LACKS_KEY_USAGE = 92

# For each kind of failure: its exceptions, its diagnostic code and the hint. The first match wins.
_FAILURE_KINDS: list[tuple[tuple[type[BaseException], ...], str, str]] = [
    (
        (
            errors.TopicAuthorizationFailedError,
            errors.GroupAuthorizationFailedError,
            errors.ClusterAuthorizationFailedError,
        ),
        "kafka_not_authorized",
        "run `wesm-kafka doctor` to list the ACLs that this user lacks",
    ),
    (
        (errors.AuthenticationFailedError, errors.SaslAuthenticationFailed),
        "kafka_authentication_failed",
        "check WESM_KAFKA_USER and WESM_KAFKA_PASSWORD, or the token",
    ),
    (
        (errors.UnsupportedSaslMechanismError,),
        "kafka_mechanism_refused",
        "set WESM_KAFKA_MECHANISM to a mechanism that the brokers offer",
    ),
    ((ssl.SSLError,), "kafka_tls_failed", "check WESM_KAFKA_CA and WESM_KAFKA_CERT"),
    (
        (errors.KafkaConnectionError, ConnectionResetError),
        "kafka_connection_closed",
        "check that the broker is running, and whether it requires TLS (WESM_KAFKA_CA), a client"
        " certificate (WESM_KAFKA_CERT) or a password (WESM_KAFKA_USER)",
    ),
    (
        (errors.NotEnoughReplicasError, errors.NotEnoughReplicasAfterAppendError),
        "replicas_out_of_sync",
        "start the brokers that are down",
    ),
    (
        (errors.InvalidSessionTimeoutError,),
        "kafka_session_timeout_refused",
        "set WESM_KAFKA_SESSION_TIMEOUT to a value that the brokers allow",
    ),
]
_SLOW_READER_NOTICE = Diagnostic(
    "header_name_not_utf8",
    "a record has a header whose name is not UTF-8",
    "The service can read the record, but reads more slowly until it is restarted.",
    hint="find the record with `kafka-console-consumer --property print.headers=true` on the"
    " inbound topics, and have its publisher write header names in UTF-8",
)


@asynccontextmanager
async def connect(
    kafka: KafkaSettings,
    topic_names: Sequence[str] = (),
    *,
    default_compression: Compression | None = None,
    throttling: Throttling | None = None,
) -> AsyncIterator[Cluster]:
    """Connect to the cluster and open the named topics, creating any that are missing.

    A caller that publishes must give `default_compression`, which the settings may override.
    """
    publishes = default_compression is not None
    compression = kafka.compression or default_compression
    async with AsyncExitStack() as cleanup:
        async with asyncio.timeout(kafka.timeout):
            address = await _find_responsive_address(kafka)
            broker = KafkaBroker(
                address,
                security=kafka.authentication.security,
                sasl_oauth_token_provider=kafka.authentication.token_provider,
                client_id=CLIENT_ID,
                request_timeout_ms=kafka.timeout * 1000,
                # Idempotence also turns on acks=all. It needs the right to write to a topic.
                enable_idempotence=publishes,
                compression_type=None if compression == "none" else compression,
                max_batch_size=2 * PUBLISH_BATCH_BYTES,
                graceful_timeout=None,
                logger=None,
                apply_types=False,
            )
            cleanup.push_async_callback(close_promptly, broker.stop)
            await broker.connect()
        cluster = Cluster(kafka, broker, address, throttling or Throttling())
        if topic_names:
            await cluster.open_topics(topic_names)
        yield cluster


async def close_promptly(close: Callable[[], Awaitable[object]]) -> None:
    """Give a client one second to close, and ignore any error that closing raises.

    Closing waits for brokers that may be gone, and can raise the cancellation of its own tasks.
    """
    closing = asyncio.ensure_future(close())
    await asyncio.wait([closing], timeout=_CLOSE_TIMEOUT_SECONDS)
    closing.cancel()


async def _find_responsive_address(kafka: KafkaSettings) -> str:
    """Probe every address at once and return the first to answer, or raise the first's error.

    aiokafka would try one address at a time, and wait out the timeout of each silent one.
    """
    probes = [
        asyncio.create_task(internals.probe_broker(address, kafka.client_options))
        for address in kafka.addresses
    ]
    try:
        for probe in asyncio.as_completed(probes):
            with suppress(*CONNECTION_FAILURES):
                return await probe
        return probes[0].result()
    finally:
        for probe in probes:
            probe.cancel()


async def run_with_reconnects(
    kafka: KafkaSettings,
    backoff: Backoff,
    attempt: Callable[[], Awaitable[T]],
    *,
    owns_event_loop: bool = True,
) -> T:
    """Call `attempt` until it finishes without a connection failure, and return its result.

    Each attempt must make its own connection, so that no client's state outlives a failure.
    With `owns_event_loop`, any task that began during an attempt is cancelled after it. A library
    must turn that off, since such a task may belong to its caller.
    """
    while True:
        tasks_before = asyncio.all_tasks()
        try:
            return await attempt()
        except Exception as caught:
            error = _pick_main_error(caught)
        finally:
            if owns_event_loop:
                for abandoned_task in asyncio.all_tasks() - tasks_before:
                    abandoned_task.cancel()
        if isinstance(error, StaleConnection):
            logs.info("kafka.reconnecting", f"reconnecting, because {error}")
            await asyncio.sleep(_STALE_PAUSE_SECONDS)
        elif isinstance(error, UnicodeDecodeError) and internals.switch_to_lenient_reader():
            await backoff.pause_after_failure(_SLOW_READER_NOTICE)
        elif isinstance(error, CONNECTION_FAILURES):
            await backoff.pause_after_failure(describe_failure(kafka.servers, error))
        else:
            raise error


def _pick_main_error(error: Exception) -> Exception:
    """Unwrap exception groups. Prefer a LedgerError, which no new connection would cure."""
    while isinstance(error, ExceptionGroup):
        fatal = [inner for inner in error.exceptions if isinstance(inner, LedgerError)]
        error = fatal[0] if fatal else error.exceptions[0]
    return error


def describe_failure(servers: str, error: BaseException) -> Diagnostic:
    """Explain one of CONNECTION_FAILURES, with a hint that fits the kind of exception."""
    if isinstance(error, Interrupted | TokenUnavailable):
        return error.diagnostic
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code == _CA_LACKS_KEY_USAGE:
        return Diagnostic(
            "ca_lacks_key_usage",
            f"the CA certificate for Kafka at {servers} has no key usage extension",
            "Python 3.13 and later refuse such a certificate.",
            hint="reissue the CA certificate with keyUsage=critical,keyCertSign,cRLSign, and name"
            " the new file in WESM_KAFKA_CA; the CA can keep its key",
            values={"servers": servers},
        )
    if isinstance(error, TimeoutError):
        cause = "no answer in time"
    else:
        cause = str(error)[:_MAX_CAUSE_LENGTH] or type(error).__name__
    message = f"Kafka at {servers} failed: {cause}"
    for exceptions, code, hint in _FAILURE_KINDS:
        if isinstance(error, exceptions):
            return Diagnostic(code, message, hint=hint, values={"servers": servers})
    hint = "check that the brokers are running, and that --kafka names them"
    return Diagnostic("kafka_unreachable", message, hint=hint, values={"servers": servers})
