"""The file of tokens: a line of JSON for each, with its hash and what it may see."""

import os
import secrets
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from ledger.errors import LedgerError
from ledger.messages.codec import Id, Text, describe_error

_ADD = "make one with `wesm-ledger token add`"


class Token(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")]
    role: Literal["auditor", "participant"]
    participant: Id | None = None
    name: Text = ""

    def __post_init__(self) -> None:
        if (self.role == "auditor") != (
            self.participant is None
        ):  # so that no slip of an editor widens one
            raise ValueError(
                "a participant's token names its participant, and an auditor's names none"
            )

    @property
    def id(self) -> str:
        return self.sha256[:8]


def hashed(secret: str) -> str:
    """A token is 256 random bits, so a fast hash with no salt is enough."""
    return sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(path: Path) -> list[Token]:
    try:
        lines = path.read_bytes().splitlines()
    except OSError as error:  # the path is not shown: it may be a token, given by mistake
        raise LedgerError(
            f"the file that --tokens or WESM_TOKENS names cannot be read ({error.strerror}); {_ADD}"
        ) from None
    tokens = []
    for number, line in enumerate(lines, 1):
        try:
            tokens += [msgspec.json.decode(line, type=Token)] if line.strip() else []
        except (msgspec.DecodeError, UnicodeError):
            raise LedgerError(
                f"{path} line {number} is not a hashed token; remove it, and {_ADD}"
            ) from None
    return tokens


def add_token(path: Path, participant: str | None, name: str = "") -> tuple[str, Token]:
    """With no participant it is an auditor's. Gives the secret, which is stored nowhere."""
    if path.exists():
        read_tokens(path)  # never append to a file of another kind
    secret, role = (
        f"wesm_{secrets.token_urlsafe(32)}",
        "auditor" if participant is None else "participant",
    )
    fields = {"sha256": hashed(secret), "role": role, "participant": participant, "name": name}
    try:
        token = msgspec.convert(fields, Token)
        line = msgspec.json.encode(token) + b"\n"
    except (msgspec.ValidationError, UnicodeError) as error:
        raise LedgerError(
            f"no token was made: {describe_error(error)}; check --participant and --name"
        ) from None
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600), "r+b") as file:
        file.write(line if file.read()[-1:] in b"\n" else b"\n" + line)
    return secret, token


def remove_token(path: Path, id: str) -> None:
    if not (found := [token for token in read_tokens(path) if token.id == id]):
        raise LedgerError(
            f"{path} has no token with that id; `wesm-ledger token list` shows the ids"
        )
    # Blanked in place: the file keeps its owner and mount, and a token added meanwhile is not lost.
    with path.open("r+b") as file:
        start = 0
        for line in file.read().splitlines(keepends=True):
            if any(token.sha256.encode() in line for token in found):
                os.pwrite(file.fileno(), b" " * len(line.rstrip()), start)
            start += len(line)
