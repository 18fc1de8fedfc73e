"""Seals a statement to the log, and signs the seal with Ed25519 when a key is configured."""

import os
from pathlib import Path

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.statement import Seal, Statement
from ledger.store.log import Head

KEY_VARIABLE = "WESM_SIGNING_KEY"


def seal(statement: Statement, head: Head) -> Seal:
    """Seal a statement to the log's head, and sign the seal if WESM_SIGNING_KEY names a key."""
    unsigned = Seal(head.position, statement.sealed_hash(head.hash))
    if not (path := os.environ.get(KEY_VARIABLE)):
        return unsigned
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        key = load_pem_private_key(Path(path).read_bytes(), None)
    except (OSError, ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):  # the value is not shown: it may be the key itself
        raise LedgerError(
            Diagnostic(
                "invalid_signing_key",
                f"{KEY_VARIABLE} does not name a readable Ed25519 PEM file",
                hint="set it to the path of a key that `wesm-ledger keygen FILE` has created",
            )
        )
    signature = key.sign(str(unsigned).encode())
    public_key = key.public_key().public_bytes_raw()
    return Seal(unsigned.position, unsigned.hash, signature.hex(), public_key.hex())


def is_signed_by_its_key(seal: Seal) -> bool:
    """Return whether a seal's signature is valid for the public key that the seal carries."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(seal.public_key or ""))
        key.verify(bytes.fromhex(seal.signature or ""), str(seal).encode())
    except (InvalidSignature, ValueError):
        return False
    return True


def make_key(path: Path) -> str:
    """Write a private key that only its owner can read. Return the public key in hexadecimal."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = Ed25519PrivateKey.generate()
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return key.public_key().public_bytes_raw().hex()
