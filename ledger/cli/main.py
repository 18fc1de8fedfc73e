"""Gathers the commands, and turns every expected failure into one message and exit status 1."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ledger.cli import (
    audit,
    demo,
    exchange,
    intake,
    integrity,
    invoicing,
    reports,
    review,
    runs,
    store,
    web,
)
from ledger.cli.terminal import notice
from ledger.errors import LedgerError
from ledger.version import VERSION

# Each command under those who use it, with the example that its help ends on. That starts with its name.
SECTIONS: dict[str, dict[Callable[..., None], str]] = {
    "Metering and reference data": {
        intake.import_files: "import pool.csv readings.xlsx dipc/",
        intake.template: "template readings --output readings.xlsx",
        runs.retract: "retract metering/luzon r-1 --reason 'wrong meter'",
        store.refusals: "refusals --retry 3",
        reports.intervals: "intervals 2026-06 --format csv",
    },
    "Settlement": {
        reports.status: "status",
        runs.open_pool: "open-pool 2026-06 --balance 1000000.00",
        review.check: "check 2026-06 --date 2026-07-13",
        runs.settle: "settle 2026-06 --run final --date 2026-07-13",
        review.approve: "approve 2026-06 --by NAME --reason 'an outage explains the losses'",
        reports.statement: "statement 2026-06 --format json",
        reports.pool: "pool --as-of 2026-08-01",
        reports.account: "account DU-A",
        reports.administered_prices: "administered-prices 2026-06 --resource GEN-1",
    },
    "Claims and passing on": {
        reports.claims: "claims --on 2026-08-01",
        reports.claim: "claim C-17",
        reports.installments: "installments C-17",
        reports.balances: "balances",
        reports.holidays: "holidays 2027",
        runs.redistribute: "redistribute DU-A kwh.csv --amount 5000.00 --received 2026-07-20 --output credits.csv",
    },
    "Invoicing": {
        invoicing.allocation: "allocation 2026-06 --participant DU-A",
        invoicing.bills: "bills 2026-06 --output bills/",
        exchange.export: "export 2026-06 --output june.xlsx",
    },
    "Audit": {
        audit.explain: "explain 2026-06 DU-A --kind rebate",
        audit.diff: "diff 2026-06 --against preliminary",
        audit.replay: "replay 2026-06 --set retention_percent=5",
        exchange.reconcile: "reconcile 2026-06 their-figures.xlsx",
        integrity.verify: "verify",
    },
    "Administration": {
        demo.demo: "demo --db demo.db",
        web.serve: "serve --port 8000",
        web.add: "token add --participant DU-A --tokens tokens.jsonl",
        web.listed: "token list --tokens tokens.jsonl",
        web.remove: "token remove 3f9a1c07 --tokens tokens.jsonl",
        store.backup: "backup monday.db",
        store.restore: "restore monday.db --db postgresql://wesm@localhost/ledger",
        integrity.rebuild: "rebuild",
        integrity.keygen: "keygen signing.pem",
    },
}
COMMANDS = {
    command: example for section in SECTIONS.values() for command, example in section.items()
}


class _InSections(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, section in SECTIONS.items():
            names = dict.fromkeys(example.split()[0] for example in section.values())
            with formatter.section(title):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].get_short_help_str(200)) for n in names]
                )


app = typer.Typer(
    cls=_InSections,
    help="Settle the Philippine wholesale electricity spot market, and audit the result.",
    epilog="Example: wesm-ledger demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def print_version(asked: bool) -> None:
    if asked:
        print(f"wesm-ledger {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


_token = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(
    _token,
    name="token",
    help="Add, list and remove the tokens that `serve` accepts.",
    epilog="\b\nExample: wesm-ledger token add --auditor --tokens tokens.jsonl",
)
for _command, _example in COMMANDS.items():
    _summary = (_command.__doc__ or "").partition(".")[0] + "."
    _group, _name = (
        _token if _example.startswith("token ") else app,
        _example.removeprefix("token ").split()[0],
    )
    _group.command(_name, epilog=f"\b\nExample: wesm-ledger {_example}", short_help=_summary)(
        _command
    )


def _options_last(arguments: list[str]) -> list[str]:
    """Let `--db` and `--format` stand before the command as well as after it."""
    leading: list[str] = []
    while arguments and arguments[0].partition("=")[0] in ("--db", "--format", "--kafka"):
        size = 1 if "=" in arguments[0] else 2
        leading, arguments = leading + arguments[:size], arguments[size:]
    return arguments[:1] + leading + arguments[1:]


def _keep_freed_memory() -> None:
    """glibc hands each freed table back to the kernel, and faulting the next one in costs a third of a run."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, mebibytes in ((trim_threshold, 128), (top_pad, 64), (mmap_threshold, 32)):
            mallopt(option, mebibytes * 2**20)


def run(command: Callable[..., object]) -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # no floats here, so NumPy need not start its threads
    gc.set_threshold(50_000)  # imports and batches make many objects and few cycles
    atexit.register(gc.freeze)  # looking for cycles on the way out costs a tenth of a run
    _keep_freed_memory()
    try:
        command(args=_options_last(sys.argv[1:]))
    except LedgerError as error:
        notice(error.diagnostic.render("error"))
        sys.exit(1)
    except OSError as error:
        notice(
            f"error: {error.filename or 'the system'}: {error.strerror or error}; check it and try again"
        )
        sys.exit(1)


def main() -> None:
    run(app)
