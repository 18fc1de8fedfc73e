"""The tokens file, which has a line of JSON for each token: its hash and what it may see."""

import os
import secrets
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue, LedgerError
from ledger.messages.codec import MAX_ID, Id, Text, describe_error

_SECRET_BYTES = 32
_ID_DIGITS = 8
_OWNER_ONLY = 0o600


class Token(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The stored form of a token. `name` says who holds it, and an officer acts under it."""

    sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")]
    role: Literal["auditor", "officer", "participant"]
    participant: Id | None = None
    name: Text = ""

    def __post_init__(self) -> None:
        # Otherwise, deleting the participant from a line by mistake would make an auditor's token.
        if (self.role == "participant") == (self.participant is None):
            raise InvalidValue(
                Diagnostic(
                    "invalid_token",
                    "a participant's token needs a participant, and other tokens cannot have one",
                    hint="give exactly one of --participant ID, --auditor and --officer NAME",
                )
            )
        is_usable_name = self.name.strip() and self.name.isprintable() and len(self.name) <= MAX_ID
        if self.role == "officer" and not is_usable_name:
            message = f"an officer's name must be one line of 1 to {MAX_ID} characters"
            hint = "give --officer the name of the person who will use the token"
            raise InvalidValue(Diagnostic("invalid_token", message, hint=hint))

    @property
    def id(self) -> str:
        """The start of the hash, by which `token list` and `token remove` name the token."""
        return self.sha256[:_ID_DIGITS]


def hash_secret(secret: str) -> str:
    """Return a token's SHA-256. A token is 256 random bits, so it needs no salt or slow hash."""
    return sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(path: Path) -> list[Token]:
    """Return the tokens in a file, ignoring blank lines."""
    try:
        lines = path.read_bytes().splitlines()
    except OSError as error:
        # The path is not shown, because it may be a token that was given by mistake.
        raise LedgerError(
            Diagnostic(
                "tokens_file_unreadable",
                f"the file that --tokens or WESM_TOKENS names cannot be read: {error.strerror}",
                hint="check the path, or create the file with `wesm-ledger token add`",
            )
        ) from None
    return [
        _parse_token(line, path, line_number)
        for line_number, line in enumerate(lines, 1)
        if line.strip()
    ]


def _parse_token(line: bytes, path: Path, line_number: int) -> Token:
    """Parse one line of the file. The error does not quote the line, which may be a secret."""
    try:
        return msgspec.json.decode(line, type=Token)
    except (msgspec.DecodeError, UnicodeError):
        raise LedgerError(
            Diagnostic(
                "invalid_token_line",
                f"{path} line {line_number} is not a hashed token",
                hint="remove the line, and make a new token with `wesm-ledger token add`",
                values={"line": line_number},
            )
        ) from None


def add_token(
    path: Path, participant: str | None, name: str = "", *, is_officer: bool = False
) -> tuple[str, Token]:
    """Add a token for a participant or, if that is None, for an auditor or the named officer.

    Return the secret, which is stored nowhere, and the stored form of the token.
    """
    if path.exists():
        # This raises for a file of another kind, which must not be appended to.
        read_tokens(path)
    secret = f"wesm_{secrets.token_urlsafe(_SECRET_BYTES)}"
    role = "auditor" if participant is None else "participant"
    if is_officer:
        role = "officer"
    fields = {"sha256": hash_secret(secret), "role": role, "participant": participant, "name": name}
    try:
        token = msgspec.convert(fields, Token)
        line = msgspec.json.encode(token)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise LedgerError(
            Diagnostic(
                "invalid_token",
                "no token was made, because an option is not valid",
                detail=str(describe_error(error)),
                hint="check --participant, --officer and --name",
            )
        ) from None
    _append_line(path, line)
    return secret, token


def _append_line(path: Path, line: bytes) -> None:
    """Append a line in one write. If the file is new, only its owner can read it."""
    with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, _OWNER_ONLY)) as file:
        file.seek(0)
        contents = file.read()
        if contents and not contents.endswith(b"\n"):
            line = b"\n" + line
        file.write(line + b"\n")


def remove_token(path: Path, token_id: str) -> None:
    """Overwrite a token's line with spaces.

    The file is changed in place and not replaced. So it keeps its owner and any bind mount, and a
    token that is added at the same time is not lost.
    """
    hashes = [token.sha256.encode() for token in read_tokens(path) if token.id == token_id]
    if not hashes:
        raise LedgerError(
            Diagnostic(
                "unknown_token",
                f"{path} has no token with that id",
                hint=f"run `wesm-ledger token list --tokens {path}` to see the ids",
            )
        )
    with path.open("r+b") as file:
        line_start = 0
        for line in file.read().splitlines(keepends=True):
            if any(token_hash in line for token_hash in hashes):
                file.seek(line_start)
                file.write(b" " * len(line.rstrip()))
            line_start += len(line)
