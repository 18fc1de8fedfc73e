"""`serve` and `token`, as a user runs them."""

import json
import os
import signal
import socket
from hashlib import sha256

import httpx
import pytest
from typer.testing import CliRunner

from ledger.cli.main import app
from ledger.errors import LedgerError
from ledger.web import server
from ledger.web.tokens import add_token, read_tokens
from tests.raising import raising
from tests.support import codes, values_of
from tests.web.visiting import bearer, serving


def command(*arguments, status=0, env=None):
    done = CliRunner().invoke(app, [*map(str, arguments)], env=env, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def get(url, **options):
    return httpx.get(url, trust_env=False, timeout=60, **options)


def test_a_token_is_printed_once_and_stored_only_as_a_hash(tmp_path):
    path = tmp_path / "tokens.jsonl"
    made = command("token", "add", "--participant", "DU-A", "--name", "Ana", "--tokens", path)
    secret = made.stdout.strip()
    digest = sha256(secret.encode()).hexdigest()
    assert secret not in path.read_text() + made.stderr and digest in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    listed = command("token", "list", "--format", "json", env={"WESM_TOKENS": str(path)})
    assert json.loads(listed.stdout) == [
        {"id": digest[:8], "role": "participant", "participant": "DU-A", "name": "Ana"}
    ]
    command("token", "remove", digest[:8], "--tokens", path)
    assert digest not in path.read_text()
    with pytest.raises(LedgerError) as error:
        command("token", "remove", digest[:8], "--tokens", path)
    assert error.value.code == "unknown_token"


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_removing_a_token_keeps_the_others_and_needs_no_posix_call(tmp_path, monkeypatch, line_end):
    monkeypatch.delattr(os, "pwrite")  # Windows does not have it
    path = tmp_path / "t"
    _, removed, _ = [add_token(path, name)[1] for name in ("DU-A", "EC", "GEN")]
    path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    command("token", "remove", removed.id, "--tokens", path)
    assert [token.participant for token in read_tokens(path)] == ["DU-A", "GEN"]


@pytest.mark.parametrize("scope", [[], ["--auditor", "--participant", "DU-A"]])
def test_a_token_needs_exactly_one_scope(tmp_path, scope):
    said = command("token", "add", *scope, "--tokens", tmp_path / "t", status=2).stderr
    assert all(flag in said for flag in ("--auditor", "--officer", "--participant"))


def test_an_empty_participant_makes_no_token(tmp_path):
    with pytest.raises(
        LedgerError,
    ) as error:
        add_token(tmp_path / "t", "")
    assert error.value.code == "invalid_token" and not (tmp_path / "t").exists()


@pytest.mark.parametrize(
    "line", ["wesm_a-secret", json.dumps({"sha256": "0" * 64, "role": "participant"})]
)
def test_a_bad_line_is_named_and_not_quoted(tmp_path, line):
    (path := tmp_path / "t").write_text(f"\n{line}\n")
    with pytest.raises(LedgerError) as error:
        add_token(path, None)
    assert values_of(error, "invalid_token_line") == {"line": 2}
    assert line not in str(error.value)


def test_a_token_is_added_to_a_file_that_lacks_its_last_line_end(tmp_path):
    add_token(path := tmp_path / "t", "DU-A")
    path.write_text(path.read_text().strip())
    add_token(path, "EC")
    assert [token.participant for token in read_tokens(path)] == ["DU-A", "EC"]


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "ledger.example", "localhost.example"])
def test_any_address_but_loopback_is_refused_without_tokens(market, tmp_path, monkeypatch, host):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    with pytest.raises(LedgerError) as unprotected:
        server.serve(market, host, 0, None, print)
    (empty := tmp_path / "t").touch()
    with pytest.raises(LedgerError) as no_tokens:
        server.serve(market, host, 0, empty, print)
    assert codes([unprotected, no_tokens]) == ["tokens_required", "no_tokens"]


def test_a_missing_store_and_a_busy_port_are_explained(market, tmp_path):
    with raising("missing_store"):
        command("serve", "--db", tmp_path / "none.db")
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(LedgerError) as error,
    ):
        server.serve(market, "127.0.0.1", taken.getsockname()[1], None, print)
    assert error.value.code == "cannot_listen"


def test_the_server_takes_its_settings_from_the_environment_logs_no_token_and_stops_cleanly(
    market, tokens
):
    environment = {**os.environ, "WESM_DB": market, "WESM_TOKENS": str(tokens[0])}
    with serving("serve", env=environment) as (address, process):
        secret = tokens[1][None]
        assert address.startswith("http://127.0.0.1:")
        assert get(f"{address}/healthz").status_code == 200
        assert get(f"{address}/api/periods?token={secret}").status_code == 401
        assert get(f"{address}/api/periods", headers=bearer(secret)).json()["total"] == 4
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[0], process.returncode) == ("", 0)
