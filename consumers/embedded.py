"""A small Kafka-compatible broker on loopback, for the demo and the tests. It is not for production."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from random import SystemRandom

from ledger.errors import LedgerError

HOST = "127.0.0.1"
CLUSTER_ID = "MkU3OEVBNTctOEUyRi00"  # noida-db always gives this one
_START_SECONDS = 90


def free_port() -> int:
    """From below the range that the system gives to clients, so that none takes it before its server starts."""
    for port in SystemRandom().sample(range(10_000, 32_000), 100):
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise LedgerError(f"no port is free on {HOST}; end some servers")


def await_port(process: "subprocess.Popen[bytes]", port: int, output: Path) -> None:
    """Wait until a server that we started listens."""
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((HOST, port), 1):
            return
        time.sleep(0.02)
    raise LedgerError(f"the server on port {port} did not start; {output} says why")


@contextmanager
def broker(folder: Path, port: int | None = None) -> Iterator[str]:
    """Run noida-db with its data in a folder, on a free port unless given one. Yields its address."""
    package = find_spec("noida_db")
    if package is None or package.origin is None:
        raise LedgerError(
            "the embedded broker is not installed; run pip install 'wesm-ledger[demo]'"
        )
    # The package's own command is a wrapper, and ending that would leave the server running.
    program = Path(package.origin).with_name("noida-db")
    with suppress(OSError):
        program.chmod(0o755)
    folder.mkdir(parents=True, exist_ok=True)
    port, output = port or free_port(), folder / "broker.log"
    options = [
        "--only",
        "kafka",
        "--host",
        HOST,
        "--kafka-port",
        str(port),
        "--data-dir",
        str(folder),
    ]
    with output.open("ab") as file:
        process = subprocess.Popen([program, "start", *options], stdout=file, stderr=file)
    try:
        await_port(process, port, output)
        yield f"{HOST}:{port}"
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
        process.wait()
