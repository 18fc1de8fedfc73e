"""The `wesm-kafka` command. Each command imports what it needs when it runs, to start quickly."""

import re
from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ledger.cli import file_options
from ledger.cli.main import run as run_program
from ledger.cli.options import DEFAULT_DB, Db, Format, Output
from ledger.cli.terminal import print_diagnostic, print_notice, print_rows, print_text
from ledger.diagnostics import Diagnostic, Severity
from ledger.errors import LedgerError
from ledger.version import VERSION

if TYPE_CHECKING:
    from consumers.app import KafkaService
    from consumers.kafka.settings import KafkaSettings
    from consumers.send import SendResult
    from ledger.files.options import ImportOptions

DEFAULT_SERVERS = "localhost:9092"
DEFAULT_PREFIX = "wesm."
_DEFAULT_MONITOR_HOST = "127.0.0.1"
_HIGHEST_PORT = 65535
_MAX_IDS_LISTED = 100
_DEFAULT_WAIT_SECONDS = 60
_LONGEST_WAIT_SECONDS = 24 * 3600

app = typer.Typer(
    help="Run the settlement ledger on Kafka.",
    epilog="Example: wesm-kafka run --kafka localhost:9092 --db ledger.db",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(requested: bool) -> None:
    if requested:
        print_text(f"wesm-kafka {VERSION}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Declare the options that come before a command. Their callbacks do the work."""


def _validate_address(text: str) -> str:
    """Return a `--monitor` value unchanged if it is a port, with or without a host before it."""
    match = re.fullmatch(r"(?:.+:)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[1]) <= _HIGHEST_PORT:
        raise typer.BadParameter(f"{text!r} is not an address. Write 9464 or 0.0.0.0:9464.")
    return text


def _validate_kafka_name(text: str) -> str:
    """Return a text unchanged if Kafka allows it in the name of a topic or a group member."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", text):
        raise typer.BadParameter("use up to 200 letters, digits, dots, hyphens or underscores")
    return text


Servers = Annotated[
    str,
    typer.Option(
        "--kafka",
        envvar="WESM_KAFKA",
        metavar="HOST:PORT",
        help="The brokers' addresses, separated by commas.",
    ),
]
Prefix = Annotated[
    str,
    typer.Option(
        "--topic-prefix",
        envvar="WESM_TOPIC_PREFIX",
        metavar="TEXT",
        parser=_validate_kafka_name,
        help="The start of every topic's name.",
    ),
]
UntilIdle = Annotated[
    bool,
    typer.Option(
        "--until-idle", help="Exit when every record has been read and every event published."
    ),
]
WorkerName = Annotated[
    str | None,
    typer.Option(
        "--worker",
        envvar="WESM_WORKER",
        metavar="NAME",
        parser=_validate_kafka_name,
        help="This worker's name in the consumer group. It must be unique, and stay the same"
        " after a restart. The default is the host's name and a number.",
    ),
]
MonitorAddress = Annotated[
    str | None,
    typer.Option(
        "--monitor",
        envvar="WESM_MONITOR",
        metavar="[HOST:]PORT",
        parser=_validate_address,
        help="Serve /healthz, /readyz and /metrics at this address. The default host is 127.0.0.1.",
    ),
]

Wait = Annotated[
    bool,
    typer.Option("--wait", help="Wait until the service has accepted or refused each message."),
]
WaitTimeout = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=_LONGEST_WAIT_SECONDS,
        metavar="SECONDS",
        help="How long to wait after the last message is published. This implies --wait."
        f" The default is {_DEFAULT_WAIT_SECONDS}.",
    ),
]


class HaltKind(StrEnum):
    expired = "expired"
    recreated = "recreated"
    conflict = "conflict"
    rewound = "rewound"


def _configure(servers: str, prefix: str) -> "KafkaSettings":
    """Set up logging, and return the Kafka settings from the flags and the environment."""
    from consumers import logs
    from consumers.kafka.settings import read_kafka_settings

    logs.configure_logging()
    return read_kafka_settings(servers, prefix)


def _serve(service: "KafkaService", monitor: str | None) -> None:
    """Run a service to its end. If it halts, log the cause and exit with status 1."""
    import asyncio

    from consumers import logs

    monitor_address = None
    if monitor:
        host, _, port = monitor.rpartition(":")
        monitor_address = (host.strip("[]") or _DEFAULT_MONITOR_HOST, int(port))
    try:
        asyncio.run(service.serve(monitor_address))
    except LedgerError as error:
        logs.error("stopped", error.diagnostic)
        raise typer.Exit(1) from None


@app.command(epilog="Example: wesm-kafka run --kafka localhost:9092 --db ledger.db --monitor 9464")
def run(
    until_idle: UntilIdle = False,
    db: Db = DEFAULT_DB,
    servers: Servers = DEFAULT_SERVERS,
    prefix: Prefix = DEFAULT_PREFIX,
    worker: WorkerName = None,
    monitor: MonitorAddress = None,
) -> None:
    """Consume messages, perform runs and publish the results.

    The service creates any topic that is missing.
    """
    from consumers.app import KafkaService
    from consumers.intake.worker import Worker

    kafka = _configure(servers, prefix)
    _serve(KafkaService(Worker, db, kafka, until_idle=until_idle, worker_name=worker), monitor)


@app.command(epilog="Example: wesm-kafka follow --db mirror.db --until-idle")
def follow(
    until_idle: UntilIdle = False,
    db: Db = DEFAULT_DB,
    servers: Servers = DEFAULT_SERVERS,
    prefix: Prefix = DEFAULT_PREFIX,
    worker: WorkerName = None,
    monitor: MonitorAddress = None,
) -> None:
    """Build a mirror ledger from the published events alone."""
    from consumers.app import KafkaService
    from consumers.intake.follower import Follower

    kafka = _configure(servers, prefix)
    _serve(KafkaService(Follower, db, kafka, until_idle=until_idle, worker_name=worker), monitor)


@app.command(epilog="Example: wesm-kafka send june.jsonl prices.csv --kafka localhost:9092")
@file_options.with_import_options()
def send(
    files: file_options.Files,
    options: "ImportOptions",
    replace: file_options.Replace = None,
    wait: Wait = False,
    timeout: WaitTimeout = None,
    servers: Servers = DEFAULT_SERVERS,
    prefix: Prefix = DEFAULT_PREFIX,
    output: Output = Format.table,
    db: Db = DEFAULT_DB,
) -> None:
    """Publish files to the inbound topics.

    This reads the same files as `wesm-ledger import`. If part of the input is refused, the rest
    is still published, and the exit status is 1.

    With --wait, the exit status is 0 only if the service reports that it accepted every message.
    A request for a run counts as accepted once the run is done.

    With --replace, nothing is published if any input is refused. The earlier table is looked for
    on its topic, and then in the store. The store is not used for anything else.
    """
    import asyncio

    from consumers.replacing import send_replacement
    from consumers.send import send as send_messages
    from ledger.files.importing.reader import read

    kafka = _configure(servers, prefix)
    inputs = read(files, options, print_diagnostic)
    wait_seconds = timeout or (_DEFAULT_WAIT_SECONDS if wait else None)
    if replace:
        sending = send_replacement(
            kafka, inputs, replace, db, print_diagnostic, wait_seconds=wait_seconds
        )
        result, retracted_ids = asyncio.run(sending)
        if retracted_ids:
            print_notice(f"Retracted: {', '.join(retracted_ids[:_MAX_IDS_LISTED])}")
    else:
        result = asyncio.run(send_messages(kafka, inputs, wait_seconds))
    _print_send_result(result, output, has_waited=wait_seconds is not None)
    if result.refusals or not all(outcome.is_accepted for outcome in result.outcomes):
        raise typer.Exit(1)


def _print_send_result(result: "SendResult", output: Format, *, has_waited: bool) -> None:
    """Print why each message was not accepted, and then the number of messages in each state."""
    for refusal in result.refusals:
        print_diagnostic(refusal.problem.located(str(refusal.origin)), "refused")
    for outcome in result.outcomes:
        if outcome.state != "unknown":
            severity: Severity = "held" if outcome.state == "held" else "refused"
            for diagnostic in outcome.diagnostics:
                print_diagnostic(diagnostic.located(f"{outcome.source} {outcome.id}"), severity)
    # All of the unknown outcomes have the same cause.
    if unknown := [outcome for outcome in result.outcomes if outcome.state == "unknown"]:
        print_diagnostic(unknown[0].diagnostics[0], "error")

    states = Counter(outcome.state for outcome in result.outcomes)
    counts = {"sent": result.messages, "refused": len(result.refusals) + states["refused"]}
    if has_waited:
        counts["accepted"] = states["accepted"]
        counts["held"] = states["held"]
        counts["cancelled"] = states["cancelled"]
        counts["unknown"] = states["unknown"]
    print_rows([counts], list(counts), output)


@app.command(epilog="Example: wesm-kafka schemas schemas/")
def schemas(
    folder: Annotated[Path, typer.Argument(help="The folder, which is created if it is missing.")],
) -> None:
    """Write each message's JSON Schema, and the AsyncAPI document."""
    from ledger.messages.schemas import write

    try:
        write(folder)
    except OSError as error:
        problem = Diagnostic(
            "schemas_not_written",
            f"cannot write the schemas to {folder}",
            f"The system says: {error.strerror}.",
            hint="give a folder that you can write to",
            values={"folder": str(folder)},
        )
        raise LedgerError(problem) from None
    print_notice(f"Wrote the schemas to {folder}")


@app.command(epilog="Example: wesm-kafka resume expired")
def resume(
    stop: Annotated[
        HaltKind,
        typer.Argument(
            metavar="KIND", help="The kind of halt, as named in the service's last log line."
        ),
    ],
    db: Db = DEFAULT_DB,
    servers: Servers = DEFAULT_SERVERS,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Accept a data loss or a conflict that halted the service.

    The decision is recorded in the event log. Start the service again afterwards.
    """
    import asyncio

    from consumers.resume import resume as accept_halt

    accepted = asyncio.run(accept_halt(db, _configure(servers, prefix), stop.value))
    print_text(f"accepted: {accepted}")


@app.command(epilog="Example: wesm-kafka doctor --kafka one:9092,two:9092 --db ledger.db")
def doctor(
    db: Db = DEFAULT_DB,
    servers: Servers = DEFAULT_SERVERS,
    prefix: Prefix = DEFAULT_PREFIX,
    output: Output = Format.table,
) -> None:
    """Check the brokers, topics, ACLs and database.

    This changes nothing. The exit status is 1 if it finds a problem.
    """
    from dataclasses import replace

    from consumers.doctor import check_setup

    problems = check_setup(db, _configure(servers, prefix))
    rows: list[dict[str, Any]] = [
        {
            "check": problem.values["check"],
            "problem": str(replace(problem, hint="")),
            "remedy": problem.hint,
            "code": problem.code,
            "values": problem.values,
        }
        for problem in problems
    ]
    if rows or output != Format.table:
        print_rows(rows, ["check", "problem", "remedy"], output)
    if problems:
        raise typer.Exit(1)
    print_notice("nothing to change in the brokers, topics, ACLs or database")


def main() -> None:
    run_program(app)
