"""Where Kafka is, how to sign in to it, and what the topics are called."""

import re
from dataclasses import dataclass, field
from typing import Any

from consumers.sign_in import SignIn, from_environment, setting
from ledger.errors import LedgerError

_SERVER = r"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?"


@dataclass(frozen=True)
class Kafka:
    servers: str
    prefix: str = "wesm."
    sign_in: SignIn = field(default_factory=SignIn, repr=False)
    timeout: int = 30  # seconds for any one exchange with the brokers
    session_timeout: int = 10  # after which a silent worker loses its partitions

    @property
    def addresses(self) -> list[str]:
        return self.servers.split(",")

    @property
    def options(self) -> dict[str, Any]:
        return {
            "client_id": "wesm-ledger",
            "request_timeout_ms": self.timeout * 1000,
            **self.sign_in.options,
        }

    def topic(self, name: str) -> str:
        return self.prefix + name


def kafka_at(servers: str, prefix: str) -> Kafka:
    """Check the flags, and read the rest from the environment."""
    servers = servers.replace(" ", "")
    if not re.fullmatch(f"{_SERVER}(?:,{_SERVER})*", servers):  # not quoted: it may hold a password
        raise LedgerError(
            "--kafka or WESM_KAFKA cannot be read; write host:port, with commas between several"
        )
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", prefix):
        raise LedgerError(
            "the topic prefix cannot be used; give letters, digits, dots, hyphens or underscores"
        )
    timeouts = (
        _seconds("TIMEOUT", Kafka.timeout),
        _seconds("SESSION_TIMEOUT", Kafka.session_timeout),
    )
    return Kafka(servers, prefix + "." * prefix[-1].isalnum(), from_environment(), *timeouts)


def _seconds(name: str, default: int) -> int:
    if not re.fullmatch("[1-9][0-9]{0,3}", text := setting(name) or str(default)):
        raise LedgerError(f"WESM_KAFKA_{name} cannot be read; give whole seconds, from 1 to 9999")
    return int(text)
