"""Kafka over TLS, with each way to authenticate, under the ACLs that the manual lists."""

import base64
import json
import threading
import time
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from confluent_kafka.admin import AclBinding

from consumers.embedded import HOST, free_port
from consumers.publisher import LedgerPublisher, Reading, ReadingsRecorded
from consumers.reader import InvoicingReader
from tests.consumers.apache import ApacheKafka
from tests.consumers.certificates import issue_certificate
from tests.consumers.outside import PATIENCE, Site, expected, lines_in, lines_of, statements
from tests.support import CASES

PASSWORD = "correct-horse-battery"
INBOUND = ("reference", "metering", "claims", "runs")
GRANTS = {
    "ledger": {
        "READ": (*INBOUND, "ledger"),
        "WRITE": ("ledger", "rejected"),
        "CREATE": (*INBOUND, "ledger", "rejected"),
        "DESCRIBE_CONFIGS": (*INBOUND, "ledger", "rejected"),
    },
    "sender": {"WRITE": ("reference", "metering", "runs"), "DESCRIBE": ("claims",)},
    "metering": {"WRITE": ("metering",), "READ": ("outcomes",)},
    "invoicing": {"READ": ("ledger", "allocations")},
    "mirror": {"READ": ("ledger",), "DESCRIBE_CONFIGS": ("ledger",)},
}


def token(user, seconds=600):
    """An unsigned JSON Web Token, which Kafka's default validator takes."""
    parts = (
        {"alg": "none"},
        {"sub": user, "iat": int(time.time()) - 900, "exp": int(time.time()) + seconds},
    )
    return "".join(
        base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=") + "."
        for each in parts
    )


class _TokenServer(BaseHTTPRequestHandler):
    def do_POST(self):
        form = self.rfile.read(int(self.headers["Content-Length"]))
        user, _, password = (
            base64.b64decode(self.headers["Authorization"].split()[1]).decode().partition(":")
        )
        self.send_response(
            200 if (password, form) == (PASSWORD, b"grant_type=client_credentials") else 401
        )
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token(user), "expires_in": 600}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def oauth():
    with HTTPServer((HOST, 0), _TokenServer) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield {"MECHANISM": "OAUTHBEARER", "TOKEN_URL": f"http://{HOST}:{server.server_port}/token"}
        server.shutdown()


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A site for the tests' own clients, the broker's addresses for SASL and for certificates, and
    the files.
    """
    folder = tmp_path_factory.mktemp("secured")
    address, mutual = (f"{HOST}:{free_port()}" for _ in range(2))
    authority, keystore, *_ = issue_certificate(folder, "broker")
    trusted = issue_certificate(folder, "ledger").file
    passwords = " ".join(f'user_{user}="{PASSWORD}"' for user in GRANTS)
    modules = "org.apache.kafka.common.security"
    bearer = f"{modules}.oauthbearer.OAuthBearerLoginModule required;"
    settings = {
        "listeners": f"{{}},SASL_SSL://{address},SSL://{mutual}",
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL"
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keystore,
        "sasl.enabled.mechanisms": "SCRAM-SHA-512,SCRAM-SHA-256,PLAIN,OAUTHBEARER",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f"{modules}.plain.PlainLoginModule required {passwords};"
        ),
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": bearer,
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": trusted,
        "ssl.principal.mapping.rules": "RULE:^CN=(.*)$/$1/",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    users = []
    for mechanism in ("SCRAM-SHA-512", "SCRAM-SHA-256"):
        module = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        settings[f"listener.name.sasl_ssl.{mechanism.lower()}.sasl.jaas.config"] = module
        users += [f"--add-scram={mechanism}=[name={user},password={PASSWORD}]" for user in GRANTS]
    with ApacheKafka(folder, settings, users, heap="256m") as kafka:
        inside = Site(kafka.address, folder, "wesm.")
        rules = [
            ("GROUP", "wesm.store-", "PREFIXED", f"User:{user}", "*", "READ")
            for user in ("ledger", "mirror")
        ]
        for user, grants in GRANTS.items():
            for operation, topics in grants.items():
                rules += [
                    ("TOPIC", f"wesm.{topic}", "LITERAL", f"User:{user}", "*", operation)
                    for topic in topics
                ]
        for done in inside.admin.create_acls(
            [AclBinding(*rule, "ALLOW") for rule in rules]
        ).values():
            done.result(PATIENCE)
        yield inside, address, authority, mutual


@pytest.fixture
def site(secured, tmp_path):
    yield (site := Site(secured[1], tmp_path, "wesm."))
    site.close()


@pytest.fixture
def credentials(secured):
    def environment(user, **changes):
        given = {"CA": str(secured[2]), "USER": user, "PASSWORD": PASSWORD} | changes
        return {f"WESM_KAFKA_{name}": value for name, value in given.items()}

    return environment


@pytest.fixture(autouse=True)
def _published(site, credentials, tmp_path):
    """The topics and the case, whichever test comes first."""
    if not (folder := Path(credentials("")["WESM_KAFKA_CA"]).parent).joinpath("first.db").exists():
        site.command("run", "--until-idle", "--db", folder / "first.db", env=credentials("ledger"))
        site.command(
            "send", CASES / "pool.jsonl", env=credentials("sender", MECHANISM="SCRAM-SHA-256")
        )


def test_a_case_goes_through_tls_and_scram_with_the_least_rights(
    secured, site, credentials, sqlite, tmp_path
):
    said = site.command("run", "--until-idle", "--db", sqlite, env=credentials("ledger")).stderr
    site.command(
        "follow",
        "--until-idle",
        "--db",
        mirror := tmp_path / "mirror.db",
        env=credentials("mirror"),
    )
    assert statements(sqlite) == statements(mirror) == expected("pool")
    assert lines_of(secured[0].read("ledger")) == lines_in(expected("pool"))
    assert "unsuitable" not in said and "failed" not in said


@pytest.mark.parametrize(
    ("user", "changes", "code"),
    [
        ("ledger", {"PASSWORD": f"not-{PASSWORD}"}, "kafka_authentication_failed"),
        ("ledger", {"CA": "system"}, "kafka_tls_failed"),
        (
            "ledger",
            {"PASSWORD": f"not-{PASSWORD}", "MECHANISM": "PLAIN"},
            "kafka_authentication_failed",
        ),
        ("mirror", {}, "kafka_not_authorized"),
    ],
)
def test_a_refused_connection_names_its_cause_and_not_the_password(
    site, credentials, sqlite, user, changes, code
):
    worker = site.start("run", "--db", sqlite, env=credentials(user, **changes))
    assert worker.until("kafka.failed")["code"] == code
    assert PASSWORD not in worker.text


@pytest.mark.parametrize("way", ["plain", "token file", "token server", "certificate"])
def test_each_way_to_authenticate_carries_a_whole_run(
    secured, site, credentials, oauth, sqlite, tmp_path, way
):
    (file := tmp_path / "token").write_text(token("ledger") + "\n")
    anonymous = {"USER": "", "PASSWORD": ""}
    changes = {
        "plain": {"MECHANISM": "PLAIN"},
        "token file": anonymous | {"TOKEN_FILE": str(file), "EXTENSIONS": "logicalCluster=one"},
        "token server": oauth,
        "certificate": anonymous | {"CERT": str(secured[2].with_name("ledger.pem"))},
    }[way]
    site.flags[1] = secured[3] if way == "certificate" else secured[1]
    site.command("run", "--until-idle", "--db", sqlite, env=credentials("ledger", **changes))
    site.command("doctor", "--db", sqlite, env=credentials("ledger", **changes))
    assert statements(sqlite) == expected("pool")


def test_a_worker_with_an_expired_token_goes_on_once_the_file_is_renewed(
    site, credentials, sqlite, tmp_path
):
    (file := tmp_path / "token").write_text(expired := token("ledger", -600))
    worker = site.start(
        "run", "--db", sqlite, env=credentials("", PASSWORD="", TOKEN_FILE=str(file))
    )
    assert worker.until("kafka.failed")["code"] == "kafka_authentication_failed"
    file.write_text(token("ledger"))
    worker.until("partitions.assigned")
    assert expired not in worker.text


def test_a_token_server_that_refuses_is_named(site, credentials, oauth, sqlite):
    worker = site.start(
        "run", "--db", sqlite, env=credentials("ledger", PASSWORD=f"not-{PASSWORD}", **oauth)
    )
    failure = worker.until("kafka.failed")
    assert failure["values"]["setting"] == "WESM_KAFKA_TOKEN_URL"
    assert "401" in failure["values"]["cause"]
    assert PASSWORD not in worker.text


def test_a_missing_certificate_is_named(secured, site, credentials, sqlite):
    site.flags[1] = secured[3]
    done = site.command(
        "doctor", "--db", sqlite, "--format", "csv", status=1, env=credentials("", PASSWORD="")
    )
    assert "WESM_KAFKA_CERT" in done.stdout


def test_the_doctor_names_the_rights_that_a_worker_would_lack(site, credentials, sqlite):
    found = site.doctor(sqlite, env=credentials("sender"))
    missing = {row["values"].get("topic"): row["values"].get("operations") for row in found}
    assert missing["wesm.ledger"] == ["Read", "Write", "DescribeConfigs"]
    assert missing["wesm.claims"] == ["Read", "DescribeConfigs"]
    assert found[-1]["code"] == "group_acl_missing"


async def test_the_clients_work_with_the_least_rights(
    secured, site, credentials, sqlite, monkeypatch
):
    def authenticate_as(user):
        for name, value in credentials(user).items():
            monkeypatch.setenv(name, value)

    worker = site.start("run", "--db", sqlite, env=credentials("ledger"))
    worker.until("batch.committed")
    end = datetime.fromisoformat("2030-03-03T10:05:00+08:00")
    readings = ReadingsRecorded([Reading("A", end, 1)])
    authenticate_as("metering")
    async with LedgerPublisher("feed", site.address) as publisher:
        # The service may not write the reports yet. It says so, and goes on.
        (outcome,) = await publisher.publish_and_wait(readings, timeout=2)
        assert outcome.state == "unknown"
        assert worker.until("outcomes.dropped")["code"] == "outcomes_not_published"

        rule = ("TOPIC", "wesm.outcomes", "LITERAL", "User:ledger", "*")
        grants = [AclBinding(*rule, operation, "ALLOW") for operation in ("CREATE", "WRITE")]
        for done in secured[0].admin.create_acls(grants).values():
            done.result(PATIENCE)
        (outcome,) = await publisher.publish_and_wait(readings, timeout=PATIENCE)
        assert outcome.state == "accepted"

    authenticate_as("invoicing")
    async with InvoicingReader(site.address) as reader:
        statement = await anext(reader.statements())
    assert statement.period == min(expected("pool"))
