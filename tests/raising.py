"""Expects an error by its code and values, so that no test depends on its wording."""

from contextlib import contextmanager

import pytest

from ledger.errors import LedgerError


@contextmanager
def raising(code, kind=LedgerError, /, **values):
    """Expect a LedgerError, or one of its subclasses, with this code and at least these values."""
    with pytest.raises(kind) as caught:
        yield caught
    diagnostic = caught.value.diagnostic
    assert diagnostic.code == code, diagnostic
    assert {name: diagnostic.values.get(name) for name in values} == values, diagnostic
