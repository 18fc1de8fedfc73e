"""The service as a FastStream application: its lifespan, its monitoring routes and its work."""

import asyncio
import signal
import socket
import sqlite3
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import uvicorn
from faststream.asgi import AsgiFastStream, AsgiResponse, HttpHandler, get
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from consumers import doctor, logs
from consumers.intake.pipeline import Pipeline
from consumers.intake.topic_use import read_topic_use
from consumers.kafka.connection import connect, run_with_reconnects
from consumers.kafka.settings import KafkaSettings
from consumers.kafka.subscriber import NO_LEASE
from consumers.kafka.throttling import Throttling
from consumers.monitor import Metrics, summarize_store
from consumers.recovery.positions import StoredOffsets, get_or_create_store_id
from consumers.recovery.store import AsyncStore
from consumers.retry import Backoff
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

_MAX_WORKERS_PER_HOST = 1000
_PLAIN_TEXT = {"Content-Type": "text/plain"}


class KafkaService:
    """Runs one kind of pipeline, on a new connection after each failure.

    Attributes:
        app: The FastStream application. Its lifespan runs the work, and its routes monitor it.
    """

    def __init__(
        self,
        pipeline_type: type[Pipeline[Any]],
        db: str,
        kafka: KafkaSettings,
        *,
        until_idle: bool = False,
        worker_name: str | None = None,
    ) -> None:
        """Build the FastStream application. Kafka and the store are connected only when it runs."""
        self._pipeline_type = pipeline_type
        self._kafka = kafka
        self._until_idle = until_idle
        self._worker_name = worker_name
        self._store = AsyncStore(db, retry_forever=not until_idle)
        self._backoff = Backoff("kafka", retry_forever=not until_idle)
        self._metrics = Metrics(is_ready=lambda: not self._reason_not_ready())
        self._throttling = Throttling(on_delay=self._metrics.throttled_seconds.inc)
        self._pipeline: Pipeline[Any] | None = None
        self._logged_problems: set[Diagnostic] = set()
        self._work: asyncio.Task[None]
        routes = self._create_routes()
        self.app = AsgiFastStream(lifespan=self._lifespan, asgi_routes=routes, logger=None)

    async def serve(self, monitor_address: tuple[str, int] | None = None) -> None:
        """Work until SIGTERM or SIGINT, or until idle. Serve the routes at an address, if given."""
        async with _serving_http(self.app, monitor_address), self.app.lifespan_context():
            _call_on_stop_signals(self._work.cancel)
            with suppress(asyncio.CancelledError):
                await self._work
        if self._work.cancelled():
            logs.info("stopped", "stopped on a signal")
        else:
            logs.info("stopped", "caught up, and everything is sent")

    @asynccontextmanager
    async def _lifespan(self) -> AsyncIterator[None]:
        """Start the work in the background. On exit, let the open transaction commit and close."""
        # This runs beside the work, which must not wait for an address that is silent.
        address_check = asyncio.create_task(self._warn_of_failing_addresses())
        self._work = asyncio.create_task(self._run_pipelines())
        try:
            yield
        finally:
            address_check.cancel()
            self._work.cancel()
            self._store.close()

    def _create_routes(self) -> list[tuple[str, HttpHandler]]:
        """Create the liveness, readiness and metrics routes. Each answers both GET and HEAD."""

        @get
        async def liveness(scope: Any) -> AsgiResponse:
            return AsgiResponse(b"ok\n", headers=_PLAIN_TEXT)

        @get
        async def readiness(scope: Any) -> AsgiResponse:
            if reason := self._reason_not_ready():
                return AsgiResponse(f"{reason}\n".encode(), status_code=503, headers=_PLAIN_TEXT)
            return AsgiResponse(b"ok\n", headers=_PLAIN_TEXT)

        @get
        async def metrics(scope: Any) -> AsgiResponse:
            body = generate_latest(self._metrics.registry)
            return AsgiResponse(body, headers={"Content-Type": CONTENT_TYPE_LATEST})

        return [("/healthz", liveness), ("/readyz", readiness), ("/metrics", metrics)]

    def _reason_not_ready(self) -> str:
        """Return why this worker is not ready, or "" if it is."""
        pipeline = self._pipeline
        if self._store.backoff.is_failing:
            return "the database is failing"
        if self._backoff.is_failing:
            return "Kafka is failing"
        if pipeline is None or pipeline.subscriber.lease is NO_LEASE:
            return "joining the consumer group"
        if self._metrics.stalled_seconds > self._kafka.timeout:
            return "intake has stalled"
        return ""

    async def _run_pipelines(self) -> None:
        """Choose this worker's name, then run one pipeline after another until one finishes."""
        group = await run_with_reconnects(self._kafka, self._backoff, self._open_store)
        with ExitStack() as name_lock:
            name = self._worker_name or name_lock.enter_context(reserve_worker_name(group))
            message = f"worker {name} of group {group} started"
            logs.info("started", message, worker=name, group=group)
            await run_with_reconnects(self._kafka, self._backoff, lambda: self._run_pipeline(name))

    async def _open_store(self) -> str:
        """Open the store for this kind of pipeline, and return the name of its consumer group."""
        await self._store.run(self._pipeline_type.adopt_store)
        return self._kafka.group_prefix + await self._store.run(get_or_create_store_id)

    async def _run_pipeline(self, worker_name: str) -> None:
        """Connect to Kafka, warn of any new problem in the setup, and run one pipeline."""
        group = await self._open_store()
        self._warn(await self._store.run(lambda log: log.db.check_setup()))
        # This is read before connecting, because the metrics are needed most while Kafka is down.
        self._metrics.store_summary = await self._store.run(summarize_store)
        topic_use = await self._store.run(read_topic_use)
        async with connect(
            self._kafka,
            topic_use.names,
            default_compression=self._pipeline_type.DEFAULT_COMPRESSION,
            throttling=self._throttling,
        ) as cluster:
            self._warn(await doctor.check_open_topics(cluster, topic_use))
            offsets = await self._store.run(StoredOffsets, cluster.partitions(*topic_use.reads))
            self._pipeline = self._pipeline_type(
                cluster, self._store, offsets, self._metrics, until_idle=self._until_idle
            )
            try:
                await self._pipeline.run(group, worker_name, self._backoff)
            finally:
                self._pipeline = None

    async def _warn_of_failing_addresses(self) -> None:
        """Warn of each bootstrap address that fails. With only one, the work itself reports it."""
        if len(self._kafka.addresses) > 1:
            self._warn(await doctor.check_addresses(self._kafka))

    def _warn(self, problems: Iterable[Diagnostic]) -> None:
        """Log each problem in the setup that this process has not logged before."""
        for problem in problems:
            if problem not in self._logged_problems:
                self._logged_problems.add(problem)
                check = problem.values["check"]
                event = "topic.unsuitable" if check == "topics" else "setup.unsuitable"
                logs.warning(event, problem, check=check)


@asynccontextmanager
async def _serving_http(
    app: AsgiFastStream, address: tuple[str, int] | None
) -> AsyncIterator[None]:
    """Serve an application's routes at an address during the block. With no address, do nothing."""
    if address is None:
        yield
        return
    config = uvicorn.Config(
        app, lifespan="off", ws="none", loop="asyncio", log_config=None, timeout_graceful_shutdown=1
    )
    server = uvicorn.Server(config)
    with _listen(*address) as listener:
        # In its own thread, uvicorn leaves the signals alone, and no reconnect cancels a request.
        serving = asyncio.get_running_loop().run_in_executor(None, server.run, [listener])
        try:
            yield
        finally:
            server.should_exit = True
            await serving


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise LedgerError(
            Diagnostic(
                "monitor_address_unavailable",
                f"cannot listen on {host}:{port}",
                f"The system says: {error.strerror}.",
                hint="give --monitor another port or host",
                values={"host": host, "port": port},
            )
        ) from None


def _call_on_stop_signals(callback: Callable[[], object]) -> None:
    """Have the running event loop call a function on SIGTERM or SIGINT."""
    loop = asyncio.get_running_loop()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        try:
            loop.add_signal_handler(signal_number, callback)
        except NotImplementedError:
            # Event loops on Windows have no signal handlers.
            signal.signal(signal_number, lambda *_: loop.call_soon_threadsafe(callback))


@contextmanager
def reserve_worker_name(group: str) -> Iterator[str]:
    """Yield the host's name with the lowest number that no running worker of the group holds.

    A worker that restarts therefore gets the same name. Each number is held as a lock on an empty
    SQLite file, which works on every platform and ends with the process.
    """
    for number in range(1, _MAX_WORKERS_PER_HOST + 1):
        lock_file = Path(tempfile.gettempdir(), f"{group}-{number}.lock")
        if lock := _try_to_lock(lock_file):
            with closing(lock):
                yield f"{socket.gethostname()}-{number}"
            return
    raise LedgerError(
        Diagnostic(
            "no_worker_name",
            f"no worker name could be reserved in {tempfile.gettempdir()}",
            hint="give this worker a name with --worker",
        )
    )


def _try_to_lock(file: Path) -> sqlite3.Connection | None:
    """Return a connection that locks a file until it is closed, or None if that is not possible."""
    with ExitStack() as on_failure, suppress(sqlite3.Error):
        connection = sqlite3.connect(file, timeout=0, isolation_level=None)
        on_failure.callback(connection.close)
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
        # Only a write reveals a file that belongs to another user and was opened read-only.
        connection.execute("PRAGMA user_version = 1")
        on_failure.pop_all()
        return connection
    return None
