"""A small Kafka-compatible broker on loopback, for the demo and the tests only."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from random import SystemRandom

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

HOST = "127.0.0.1"
# Below the ports that the system assigns to clients, so no client takes one before its server.
_SERVER_PORTS = range(10_000, 32_000)
_PORTS_TO_TRY = 100
_START_SECONDS = 90
_STOP_SECONDS = 30
_POLL_SECONDS = 0.02


def free_port() -> int:
    """Return a random loopback port on which nothing is listening."""
    for port in SystemRandom().sample(_SERVER_PORTS, _PORTS_TO_TRY):
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise LedgerError(
        Diagnostic(
            "no_free_port",
            f"no free port was found on {HOST}",
            hint="stop some local servers, then try again",
        )
    )


def await_port(process: "subprocess.Popen[bytes]", port: int, output: Path) -> None:
    """Wait until a server process listens on its port. `output` is the server's log file."""
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
            return
        time.sleep(_POLL_SECONDS)
    raise LedgerError(
        Diagnostic(
            "server_not_started",
            f"the server on port {port} did not start",
            hint=f"read {output} for the cause",
        )
    )


@contextmanager
def broker(folder: Path, port: int | None = None) -> Iterator[str]:
    """Run noida-db with its data in a folder, and yield its address. The default port is random."""
    program = _find_broker_program()
    folder.mkdir(parents=True, exist_ok=True)
    port = port or free_port()
    output = folder / "broker.log"
    command = [str(program), "start", "--only", "kafka", "--data-dir", str(folder)]
    command += ["--host", HOST, "--kafka-port", str(port)]
    with output.open("ab") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file)
    try:
        await_port(process, port, output)
        yield f"{HOST}:{port}"
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()
        process.wait()


def _find_broker_program() -> Path:
    """Return the path of noida-db's server binary, after making it executable."""
    package = find_spec("noida_db")
    if package is None or package.origin is None:
        raise LedgerError(
            Diagnostic(
                "demo_broker_missing",
                "the embedded broker is not installed",
                hint="pip install 'wesm-ledger[demo]'",
            )
        )
    # The package's own command is a wrapper, and ending that would leave the server running.
    program = Path(package.origin).with_name("noida-db")
    with suppress(OSError):
        program.chmod(0o755)
    return program
