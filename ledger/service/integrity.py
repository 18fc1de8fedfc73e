"""Use cases that verify the log, and that rebuild what is derived from it."""

import re
from collections.abc import Iterable
from pathlib import Path

from ledger.audit import read_models
from ledger.audit import verify as verifying
from ledger.audit.verify import Verification
from ledger.diagnostics import Diagnostic, plural
from ledger.service.arguments import Progress, SealArgument, format_seals
from ledger.service.store import Store

_PUBLIC_KEY = re.compile("[0-9a-fA-F]{64}")
_MAX_LISTED_PROBLEMS = 20


def is_public_key(text: str) -> bool:
    """Return whether the text has the form of an Ed25519 public key in hexadecimal."""
    return _PUBLIC_KEY.fullmatch(text) is not None


def verify(
    store: Store,
    *,
    seals: SealArgument | Iterable[SealArgument] = (),
    public_key: str | None = None,
    since: SealArgument | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Check the hash chain, the balance of the books and the replay of every run.

    The log must contain each of `seals`, and `public_key` must have signed every seal. With
    `since`, only the events after that seal are checked.
    """
    start = None if since is None else format_seals(since)[0]
    log = store.open_for_reading()
    return verifying.verify(log, format_seals(seals), public_key, progress, start)


def verify_bundle(
    bundle: Path,
    *,
    seals: SealArgument | Iterable[SealArgument] = (),
    public_key: str | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Make the checks of `verify` on an audit bundle. No store is needed."""
    # Imported here so that verifying a store does not load the code for bundles.
    from ledger.audit import bundle as bundles

    return bundles.verify_bundle(bundle, format_seals(seals), public_key, progress)


def describe_failure(verification: Verification) -> Diagnostic | None:
    """List the first problems that a verification found, or return None if it passed."""
    if not verification.problems:
        return None
    first_problems = verification.diagnostics[:_MAX_LISTED_PROBLEMS]
    return Diagnostic(
        "verification_failed",
        f"verification failed with {plural(len(verification.problems), 'problem')}",
        detail="\n".join(problem.render("error") for problem in first_problems),
        values={"codes": [problem.code for problem in verification.diagnostics]},
    )


def rebuild(store: Store) -> int:
    """Make the snapshots, the lookup table and the outbox again. Return the number of events."""
    return read_models.rebuild(store.open())
