"""The diagnostics that reading a file gives."""

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.origin import Refusal


def notices_of(path, **options):
    """Return the notices about a file, whether or not it is refused."""
    notices = []
    list(read([path], ImportOptions(**options), notices.append))
    return notices


def problem_of(path, **options):
    """Return why a file is refused, and check that nothing else came from it."""
    (result,) = read([path], ImportOptions(**options), lambda notice: None)
    assert isinstance(result, Refusal)
    assert path.name in str(result.origin)
    return result.problem
