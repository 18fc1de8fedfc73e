"""Assembles the commands, and turns each expected failure into a message and an exit status."""

import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ledger.cli import administration, audit, claims, invoicing, metering, settlement, statements
from ledger.cli.terminal import print_diagnostic, print_notice
from ledger.diagnostics import Diagnostic
from ledger.errors import Held, LedgerError
from ledger.service.arguments import UsageError
from ledger.tuning import tune_for_batches
from ledger.version import VERSION

EXIT_FAILED = 1
EXIT_WRONG_USAGE = 2
_MAX_SUMMARY_LENGTH = 200
_SHARED_OPTIONS = ("--db", "--format", "--kafka")


class _LedgerCommands(TyperGroup):
    """The top-level command group."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """List the commands by section. Typer does this only with Rich, which loads slowly."""
        name_width = max(len(name) for name in self.commands)
        sections = defaultdict(list)
        for name, command in self.commands.items():
            summary = command.get_short_help_str(_MAX_SUMMARY_LENGTH)
            title = getattr(command, "rich_help_panel", "Commands")
            sections[title].append((name.ljust(name_width), summary))
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)

    def invoke(self, ctx: Any) -> Any:
        """Run a command. Arguments that a use case rejects exit like those that Click rejects."""
        try:
            return super().invoke(ctx)
        except UsageError as error:
            print_diagnostic(error.diagnostic, "error")
            raise typer.Exit(EXIT_WRONG_USAGE) from None


app = typer.Typer(
    cls=_LedgerCommands,
    help="Settle the Philippine Wholesale Electricity Spot Market, and audit the result.",
    epilog="Example: wesm-ledger demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.add_typer(metering.app)
app.add_typer(settlement.app)
app.add_typer(statements.app)
app.add_typer(claims.app)
app.add_typer(invoicing.app)
app.add_typer(audit.app)
app.add_typer(administration.app)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"wesm-ledger {VERSION}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Declare `--version`, whose own callback does the work."""


def _move_options_after_command(arguments: list[str]) -> list[str]:
    """Rewrite `--db X status` as `status --db X`, so that shared options work in both places."""
    command_index = 0
    while command_index < len(arguments):
        name, equals_sign, _ = arguments[command_index].partition("=")
        if name not in _SHARED_OPTIONS:
            break
        command_index += 1 if equals_sign else 2
    leading_options = arguments[:command_index]
    command = arguments[command_index : command_index + 1]
    return command + leading_options + arguments[command_index + 1 :]


def _configure_process() -> None:
    """Write UTF-8 whatever the locale, and tune the interpreter for large batches."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    tune_for_batches()


def run(program: Callable[..., object]) -> None:
    """Run a Typer application. An expected failure prints its diagnostic and exits with 1."""
    _configure_process()
    try:
        program(args=_move_options_after_command(sys.argv[1:]))
    except Held as held:
        print_notice(f"error: {held.diagnostic.message}")
        for reason in held.diagnostics:
            print_diagnostic(reason, "held")
        sys.exit(EXIT_FAILED)
    except LedgerError as error:
        print_diagnostic(error.diagnostic, "error")
        sys.exit(EXIT_FAILED)
    except OSError as error:
        print_diagnostic(_describe_os_error(error), "error")
        sys.exit(EXIT_FAILED)


def _describe_os_error(error: OSError) -> Diagnostic:
    subject = error.filename or "the operating system reported an error"
    return Diagnostic(
        "os_error",
        f"{subject}: {error.strerror or error}",
        hint="check the path, its permissions and the free disk space, and then try again",
    )


def main() -> None:
    run(app)
