"""The commands for running and looking after a ledger."""

from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.options import DEFAULT_DB, Db, Format, Output, example, store_at
from ledger.cli.terminal import print_notice, print_rows, print_text, show_progress

SECTION = "Administration"
_MAX_PORT = 65535
_TOKEN_COLUMNS = ("id", "role", "participant", "name")
_TOKENS_OPTION = typer.Option(
    "--tokens", envvar="WESM_TOKENS", metavar="FILE", help="The file that holds the hashed tokens."
)
TokensFile = Annotated[Path, _TOKENS_OPTION]

app = typer.Typer()
token_app = typer.Typer(no_args_is_help=True)
app.add_typer(
    token_app,
    name="token",
    help="Add, list and remove the tokens that `serve` accepts.",
    rich_help_panel=SECTION,
    epilog=example("token add --auditor --tokens tokens.jsonl"),
)


@app.command(rich_help_panel=SECTION, epilog=example("demo --db demo.db"))
def demo(
    # WESM_DB is ignored, so that a forgotten variable cannot put made-up data in a real ledger.
    db: Annotated[
        str, typer.Option("--db", metavar="STORE", help="The store to keep the demo in.")
    ] = "demo.db",
) -> None:
    """Settle six months of a made-up market, without a Kafka broker."""
    from ledger.cli.printing.demo import print_tour
    from ledger.cli.printing.statements import print_pool_history
    from ledger.service import reports
    from ledger.service.demo import load_demo

    with store_at(db) as store:
        load_demo(store)
        print_pool_history(reports.list_pool_periods(store), Format.table)
    print_tour(db)


@app.command(rich_help_panel=SECTION, epilog=example("serve --port 8000"))
def serve(
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="The address to listen on. Any address other than loopback needs --tokens.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int,
        typer.Option(
            min=0, max=_MAX_PORT, metavar="N", help="The port to listen on, or 0 for any free port."
        ),
    ] = 8000,
    tokens: Annotated[Path | None, _TOKENS_OPTION] = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Serve the pages and the JSON API until interrupted.

    Only an officer's token can change anything.
    """
    from ledger.web import server

    server.serve(db, host, port, tokens, print_notice)


@token_app.command("add", epilog=example("token add --participant DU-A --tokens tokens.jsonl"))
def add_token(
    tokens_file: TokensFile,
    auditor: Annotated[
        bool, typer.Option("--auditor", help="Make a token that can see everything.")
    ] = False,
    participant: Annotated[
        str | None,
        typer.Option(
            metavar="ID",
            help="Make a token that can see only this participant's and its members' figures.",
        ),
    ] = None,
    officer: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Make a token that can see everything, and can accept findings, approve results"
            " and request runs under this name.",
        ),
    ] = None,
    name: Annotated[
        str, typer.Option(metavar="TEXT", help="The holder's name, which `token list` shows.")
    ] = "",
) -> None:
    """Make a token and print it.

    Only the token's hash is stored, so it cannot be shown again.
    """
    from ledger.web import tokens

    if [auditor, participant is not None, officer is not None].count(True) != 1:
        raise typer.BadParameter("give one of --auditor, --officer NAME and --participant ID")
    if officer is None:
        secret, token = tokens.add_token(tokens_file, participant, name)
    elif name:
        raise typer.BadParameter("--officer already gives the name, so leave out --name")
    else:
        secret, token = tokens.add_token(tokens_file, None, officer.strip(), is_officer=True)
    print(secret)
    print_notice(
        f"Token {token.id} was added to {tokens_file}. Copy it now: it cannot be shown again."
    )


@token_app.command("list", epilog=example("token list --tokens tokens.jsonl"))
def list_tokens(tokens_file: TokensFile, output: Output = Format.table) -> None:
    """List the tokens by id, with what each one can see."""
    from ledger.web import tokens

    # Only these columns are selected, so that JSON output does not include the hashes.
    rows = [
        {column: getattr(token, column) for column in _TOKEN_COLUMNS}
        for token in tokens.read_tokens(tokens_file)
    ]
    print_rows(rows, _TOKEN_COLUMNS, output)


@token_app.command("remove", epilog=example("token remove 3f9a1c07 --tokens tokens.jsonl"))
def remove_token(
    token_id: Annotated[
        str, typer.Argument(metavar="ID", help="The token's id, as `token list` shows it.")
    ],
    tokens_file: TokensFile,
) -> None:
    """Revoke a token.

    A running server refuses the token from the next request on.
    """
    from ledger.web import tokens

    tokens.remove_token(tokens_file, token_id)
    print(f"Token {token_id} is revoked.")


@app.command(rich_help_panel=SECTION, epilog=example("backup monday.db"))
def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new file to write.")],
    db: Db = DEFAULT_DB,
) -> None:
    """Copy the store to one file.

    The copy is consistent even while the Kafka service is running.
    """
    from ledger.service import administration

    with store_at(db) as store, show_progress("Copying") as progress:
        position = administration.back_up(store, file, progress)
    print_text(f"{file} holds the log up to position {position}")


@app.command(
    rich_help_panel=SECTION,
    epilog=example("restore monday.db --db postgresql://wesm@localhost/ledger"),
)
def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that `backup` wrote.")],
    db: Db = DEFAULT_DB,
) -> None:
    """Load a backup into an empty store.

    The store may be SQLite or PostgreSQL, so this also moves a ledger from one to the other.
    """
    from ledger.service import administration

    with store_at(db) as store, show_progress("Restoring") as progress:
        result = administration.restore(store, file, progress)
    print_text(f"{result.store_name} holds the log up to position {result.position}")


@app.command(rich_help_panel=SECTION, epilog=example("rebuild"))
def rebuild(db: Db = DEFAULT_DB) -> None:
    """Rebuild the snapshots, the lookup table and the outbox from the log."""
    from ledger.service import integrity

    with store_at(db) as store:
        event_count = integrity.rebuild(store)
    print(f"Rebuilt from {event_count:,} events.")


@app.command(rich_help_panel=SECTION, epilog=example("keygen signing.pem"))
def keygen(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The new file to write the private key to.")
    ],
) -> None:
    """Make an Ed25519 key for signing seals, and print its public key."""
    from ledger.service import administration

    key = administration.create_signing_key(file)
    print(key.public_key)
    print_notice(
        f"Publish this public key, and set {key.variable}={file} wherever runs are posted."
    )
