import shutil

import pytest

from ledger.service.runs import build_request, settle
from ledger.service.store import Store
from ledger.store.log import Log
from tests.checks.month import JUNE, MAY, Grid, Month, issue_date


@pytest.fixture(scope="session")
def _after_may(tmp_path_factory):
    path, grid = tmp_path_factory.mktemp("checks") / "may.db", Grid()
    with Log.open(str(path), create=True) as log:
        grid.open(log, MAY, review="findings")
        Month(grid, MAY).send(log)
        settle(Store.from_log(log), build_request(MAY, "final", date=issue_date(MAY)))
    return path


@pytest.fixture
def log(_after_may, sqlite):
    """An hourly market under review, whose clean May is final."""
    with Log.open(shutil.copy(_after_may, sqlite)) as log:
        yield log


@pytest.fixture
def new_log(sqlite):
    with Log.open(sqlite, create=True) as log:
        yield log


@pytest.fixture
def june():
    return Month(Grid(), JUNE)
