"""`serve`, and the `token` commands that say who may use it."""

from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.terminal import DEFAULT_DB, Db, Format, Output, notice, show

_TOKENS = typer.Option(
    "--tokens", envvar="WESM_TOKENS", metavar="FILE", help="The file of hashed tokens."
)
Tokens = Annotated[Path, _TOKENS]


def serve(
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Any but a loopback address needs --tokens.")
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free one.")
    ] = 8000,
    tokens: Annotated[Path | None, _TOKENS] = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Serve the read-only pages and JSON API until interrupted."""
    from ledger.web import server

    server.serve(db, host, port, tokens, notice)


def add(
    tokens: Tokens,
    auditor: Annotated[bool, typer.Option("--auditor", help="It sees everything.")] = False,
    participant: Annotated[
        str | None,
        typer.Option(metavar="ID", help="It sees this participant's and its members' figures."),
    ] = None,
    name: Annotated[str, typer.Option(metavar="TEXT", help="Who holds it, for `token list`.")] = "",
) -> None:
    """Make a token and print it, once. Only its hash is stored."""
    if auditor == (participant is not None):
        raise typer.BadParameter("give either --auditor or --participant ID")
    from ledger.web.tokens import add_token

    secret, token = add_token(tokens, participant, name)
    print(secret)
    notice(f"Token {token.id} is in {tokens}, hashed. Pass it on now: it cannot be shown again.")


def listed(tokens: Tokens, output: Output = Format.table) -> None:
    """List the tokens by id, with what each may see."""
    from ledger.web.tokens import read_tokens

    columns = ["id", "role", "participant", "name"]
    show(
        [{name: getattr(t, name) for name in columns} for t in read_tokens(tokens)], columns, output
    )


def remove(
    id: Annotated[str, typer.Argument(metavar="ID", help="As `token list` shows it.")],
    tokens: Tokens,
) -> None:
    """Revoke a token. A running server refuses it from the next request on."""
    from ledger.web.tokens import remove_token

    remove_token(tokens, id)
    print(f"Token {id} is revoked.")
