"""Kafka over TLS with SASL/SCRAM, under the access lists that docs/operations.md gives."""

import os
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from confluent_kafka.admin import AclBinding
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from consumers.embedded import HOST, free_port
from tests.consumers.apache import ApacheKafka
from tests.consumers.outside import PATIENCE, Site, expected, lines_in, lines_of, statements
from tests.support import CASES

PASSWORD = "correct-horse-battery"
INBOUND = ("reference", "metering", "claims", "runs")
GRANTS = {
    "ledger": {
        "READ": (*INBOUND, "ledger"),
        "WRITE": ("ledger", "rejected"),
        "CREATE": (*INBOUND, "ledger", "rejected"),
    },
    "sender": {"WRITE": ("reference", "metering", "runs"), "DESCRIBE": ("claims",)},
    "mirror": {"READ": ("ledger",)},
}


def certificate(folder):
    """A self-signed certificate for loopback: its file, and one that has its key too."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(HOST))]), False)
    pem = serialization.Encoding.PEM
    public = builder.sign(key, hashes.SHA256()).public_bytes(pem)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "ca.pem").write_bytes(public)
    (folder / "broker.pem").write_bytes(private + public)
    return folder / "ca.pem", folder / "broker.pem"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A broker's open address for the tests' own clients, its secured one, and its certificate."""
    folder, address = tmp_path_factory.mktemp("secured"), f"{HOST}:{free_port()}"
    authority, keystore = certificate(folder)
    settings = {
        "listeners": f"{{}},SASL_SSL://{address}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keystore,
        "sasl.enabled.mechanisms": "SCRAM-SHA-512,SCRAM-SHA-256",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    users = []
    for mechanism in ("SCRAM-SHA-512", "SCRAM-SHA-256"):
        module = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        settings[f"listener.name.sasl_ssl.{mechanism.lower()}.sasl.jaas.config"] = module
        users += [f"--add-scram={mechanism}=[name={user},password={PASSWORD}]" for user in GRANTS]
    with ApacheKafka(folder, settings, users) as kafka:
        inside = Site(kafka.address, folder, "wesm.")
        rules = [
            ("GROUP", "wesm.store-", "PREFIXED", f"User:{user}", "*", "READ") for user in ("ledger", "mirror")
        ]
        for user, grants in GRANTS.items():
            for operation, topics in grants.items():
                rules += [
                    ("TOPIC", f"wesm.{topic}", "LITERAL", f"User:{user}", "*", operation) for topic in topics
                ]
        for done in inside.admin.create_acls([AclBinding(*rule, "ALLOW") for rule in rules]).values():
            done.result(PATIENCE)
        yield inside, address, authority


@pytest.fixture
def site(secured, tmp_path):
    yield (site := Site(secured[1], tmp_path, "wesm."))
    site.close()


@pytest.fixture
def signed_in(secured):
    def environment(user, **changes):
        given = {"CA": str(secured[2]), "USER": user, "PASSWORD": PASSWORD} | changes
        return os.environ | {f"WESM_KAFKA_{name}": value for name, value in given.items()}

    return environment


def test_a_case_goes_through_tls_and_scram_with_the_least_rights(secured, site, signed_in, sqlite, tmp_path):
    site.command("run", "--until-idle", "--db", sqlite, env=signed_in("ledger"))
    site.command("send", CASES / "pool.jsonl", env=signed_in("sender", MECHANISM="SCRAM-SHA-256"))
    said = site.command("run", "--until-idle", "--db", sqlite, env=signed_in("ledger")).stderr
    site.command("follow", "--until-idle", "--db", mirror := tmp_path / "mirror.db", env=signed_in("mirror"))
    assert statements(sqlite) == statements(mirror) == expected("pool")
    assert lines_of(secured[0].read("ledger")) == lines_in(expected("pool"))
    assert "warning" not in said


@pytest.mark.parametrize(
    ("user", "changes", "words"),
    [
        ("ledger", {"PASSWORD": f"not-{PASSWORD}"}, "invalid credentials"),
        ("ledger", {"CA": "system"}, "certificate verify failed"),
        ("mirror", {}, "check its access lists"),
    ],
)
def test_a_refused_connection_names_its_cause_and_not_the_password(
    site, signed_in, sqlite, user, changes, words
):
    worker = site.start("run", "--db", sqlite, env=signed_in(user, **changes))
    assert words in worker.until("kafka.failed")["message"]
    assert PASSWORD not in worker.text
