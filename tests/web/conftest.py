import pytest

from ledger.store.log import Log
from ledger.web.tokens import add_token
from tests.stores import copy_of_store
from tests.web import invoiced
from tests.web.market import fill
from tests.web.visiting import client_of


@pytest.fixture(autouse=True)
def _no_tokens_from_the_shell(monkeypatch):
    monkeypatch.delenv("WESM_TOKENS", raising=False)


@pytest.fixture(scope="session")
def market(tmp_path_factory):
    """The small market on SQLite. No test may change it."""
    return str(copy_of_store(tmp_path_factory, "web-market", fill))


@pytest.fixture(scope="session", params=["sqlite", "postgresql"])
def either_market(request, market):
    if request.param == "sqlite":
        return market
    url = request.getfixturevalue("postgres")()
    with Log.open(url, create=True) as log:
        fill(log)
    return url


@pytest.fixture(scope="session")
def tokens(tmp_path_factory):
    """The file, and the secrets by participant. The auditor's is under None."""
    path = tmp_path_factory.mktemp("tokens") / "tokens.jsonl"
    return path, {
        who: add_token(path, who)[0] for who in (None, "DU-A", "EC", "DWS-1", "DWS-2", "GEN")
    }


@pytest.fixture(scope="session")
def site(either_market):
    """With no tokens, on each kind of store."""
    with client_of(either_market) as client:
        yield client


@pytest.fixture(scope="session")
def guarded(market, tokens):
    with client_of(market, tokens[0]) as client:
        yield client


@pytest.fixture(scope="session")
def invoiced_market(tmp_path_factory):
    """The market with documents, review and corrections, on SQLite. No test may change it."""
    return str(copy_of_store(tmp_path_factory, "invoiced-market", invoiced.fill))


@pytest.fixture(scope="session")
def invoiced_site(invoiced_market):
    with client_of(invoiced_market) as client:
        yield client


@pytest.fixture(scope="session")
def invoiced_guarded(invoiced_market, tokens):
    with client_of(invoiced_market, tokens[0]) as client:
        yield client
