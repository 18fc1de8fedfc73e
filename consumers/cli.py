"""The `wesm-kafka` command."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli import intake
from ledger.cli.main import run as run_command
from ledger.cli.terminal import DEFAULT_DB, Db, Format, Output, notice, show
from ledger.errors import LedgerError
from ledger.version import VERSION

if TYPE_CHECKING:
    from consumers.pipeline import Pipeline
    from consumers.settings import Kafka

app = typer.Typer(
    epilog="Example: wesm-kafka run --kafka localhost:9092 --db ledger.db",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"wesm-kafka {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Run the settlement ledger on Kafka."""


def _address(text: str) -> str:
    if not (found := re.fullmatch(r"(?:.+:)?([0-9]{1,5})", text)) or not 0 < int(found[1]) < 2**16:
        raise typer.BadParameter(f"{text!r} is not an address; write 9464 or 0.0.0.0:9464")
    return text


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", text):
        raise typer.BadParameter("give letters, digits, dots, hyphens or underscores")
    return text


_SERVERS, _PREFIX = "localhost:9092", "wesm."
Servers = Annotated[
    str,
    typer.Option(
        "--kafka",
        envvar="WESM_KAFKA",
        metavar="HOST:PORT",
        help="The brokers, with commas between.",
    ),
]
Prefix = Annotated[
    str,
    typer.Option(
        "--topic-prefix",
        envvar="WESM_TOPIC_PREFIX",
        metavar="TEXT",
        parser=_name,
        help="What the topics' names start with.",
    ),
]
UntilIdle = Annotated[
    bool, typer.Option("--until-idle", help="End once caught up and all is sent.")
]
WorkerName = Annotated[
    str | None,
    typer.Option(
        "--worker",
        envvar="WESM_WORKER",
        metavar="NAME",
        parser=_name,
        help="Its name in the consumer group: its own, and the same after a restart. By default, host and number.",
    ),
]
MonitorAddress = Annotated[
    str | None,
    typer.Option(
        "--monitor",
        envvar="WESM_MONITOR",
        metavar="[HOST:]PORT",
        parser=_address,
        help="Serve /healthz, /readyz and /metrics; on loopback unless a host is given.",
    ),
]


class Stop(StrEnum):
    expired = "expired"
    recreated = "recreated"
    conflict = "conflict"
    rewound = "rewound"


def _kafka(servers: str, prefix: str) -> "Kafka":
    from consumers import logs, settings

    logs.take_over()
    return settings.kafka_at(servers, prefix)


def _serve(
    kind: "type[Pipeline]",
    db: str,
    kafka: "Kafka",
    until_idle: bool,
    worker: str | None,
    monitor: str | None,
) -> None:
    import asyncio

    from consumers.logs import say
    from consumers.service import Service, tune_interpreter

    tune_interpreter()
    host, _, port = (monitor or "").rpartition(":")
    address = (host.strip("[]") or "127.0.0.1", int(port)) if monitor else None
    try:
        asyncio.run(Service(kind, db, kafka, until_idle).serve(worker, address))
    except LedgerError as error:
        say("error", "stopped", error)
        raise typer.Exit(1) from None


@app.command(epilog="Example: wesm-kafka run --kafka localhost:9092 --db ledger.db --monitor 9464")
def run(
    until_idle: UntilIdle = False,
    db: Db = DEFAULT_DB,
    servers: Servers = _SERVERS,
    prefix: Prefix = _PREFIX,
    worker: WorkerName = None,
    monitor: MonitorAddress = None,
) -> None:
    """Consume, settle and publish. Missing topics are made."""
    from consumers.worker import Worker

    _serve(Worker, db, _kafka(servers, prefix), until_idle, worker, monitor)


@app.command(epilog="Example: wesm-kafka follow --db mirror.db --until-idle")
def follow(
    until_idle: UntilIdle = False,
    db: Db = DEFAULT_DB,
    servers: Servers = _SERVERS,
    prefix: Prefix = _PREFIX,
    worker: WorkerName = None,
    monitor: MonitorAddress = None,
) -> None:
    """Build a mirror ledger from the published events alone."""
    from consumers.follower import Follower

    _serve(Follower, db, _kafka(servers, prefix), until_idle, worker, monitor)


@app.command(epilog="Example: wesm-kafka send june.jsonl prices.csv --kafka localhost:9092")
def send(
    files: intake.Files,
    revision: intake.Revision = 0,
    dates: intake.Dates = None,
    decimal: intake.DecimalMark = None,
    totals: intake.Totals = None,
    encoding: intake.Encoding = None,
    sheet: intake.Sheet = None,
    kind: intake.Kind = None,
    participant: intake.Participant = None,
    received: intake.Received = None,
    minutes: intake.Minutes = None,
    columns: intake.Columns = None,
    unit: intake.Unit = None,
    times: intake.Times = None,
    loads: intake.Loads = None,
    channel: intake.Channel = None,
    delivered: intake.Delivered = None,
    servers: Servers = _SERVERS,
    prefix: Prefix = _PREFIX,
    output: Output = Format.table,
    db: Annotated[
        str | None, typer.Option(hidden=True)
    ] = None,  # one set of flags fits every command
) -> None:
    """Publish what `wesm-ledger import` takes. Good messages go out when others are refused."""
    import asyncio

    from consumers import send as sending
    from ledger.files.importing.reader import read
    from ledger.files.options import ImportOptions

    shape = (minutes, columns or (), unit, times, loads or (), channel, delivered)
    options = ImportOptions(
        revision, dates, decimal, totals, encoding, sheet, kind, participant, received, *shape
    )
    sent = asyncio.run(sending.send(_kafka(servers, prefix), read(files, options, notice)))
    for refusal in sent.refusals:
        notice(f"refused: {refusal}")
    show([{"sent": sent.messages, "refused": len(sent.refusals)}], ["sent", "refused"], output)
    if sent.refusals:
        raise typer.Exit(1)


@app.command(epilog="Example: wesm-kafka resume expired")
def resume(
    stop: Annotated[Stop, typer.Argument(help="The stop to accept, as the service named it.")],
    db: Db = DEFAULT_DB,
    servers: Servers = _SERVERS,
    prefix: Prefix = _PREFIX,
) -> None:
    """Accept a loss that stopped the service, and record that in the log. Then start the service again."""
    import asyncio

    from consumers import service

    print(f"accepted: {asyncio.run(service.resume(db, _kafka(servers, prefix), stop.value))}")


@app.command(
    epilog="Example: wesm-kafka doctor --kafka one:9092,two:9092 --db postgresql://one,two/ledger"
)
def doctor(
    db: Db = DEFAULT_DB,
    servers: Servers = _SERVERS,
    prefix: Prefix = _PREFIX,
    output: Output = Format.table,
) -> None:
    """Check the brokers, topics, access lists and database, and say what to change. It changes nothing."""
    from consumers.service import examine

    found = examine(db, _kafka(servers, prefix))
    rows = [
        {"check": each.subject, "problem": each.problem, "remedy": each.remedy} for each in found
    ]
    if rows or output != Format.table:
        show(rows, ["check", "problem", "remedy"], output)
    if found:
        raise typer.Exit(1)
    notice("nothing to change in the brokers, topics, access lists or database")


def main() -> None:
    run_command(app)
