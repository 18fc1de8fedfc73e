"""Where the brokers are, how to connect to them, and what the topics are called."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from consumers.kafka.authentication import (
    KafkaAuthentication,
    invalid_setting,
    read_authentication,
    read_setting,
)
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

Compression = Literal["gzip", "snappy", "lz4", "zstd", "none"]
CLIENT_ID = "wesm-ledger"
_HOST_AND_PORT = r"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?"


@dataclass(frozen=True)
class KafkaSettings:
    """The settings of a connection to Kafka.

    Attributes:
        servers: The bootstrap addresses, separated by commas.
        prefix: The start of the name of every topic and consumer group.
        timeout: The seconds to wait for any one response from a broker.
        session_timeout: The seconds after which a silent worker loses its partitions.
        compression: The codec for publishing. With None, each command uses its own default.
    """

    servers: str
    prefix: str = "wesm."
    authentication: KafkaAuthentication = field(default_factory=KafkaAuthentication, repr=False)
    timeout: int = 30
    session_timeout: int = 10
    compression: Compression | None = None

    @property
    def addresses(self) -> list[str]:
        return self.servers.split(",")

    @property
    def client_options(self) -> dict[str, Any]:
        """The keyword arguments for an aiokafka connection."""
        return {
            "client_id": CLIENT_ID,
            "request_timeout_ms": self.timeout * 1000,
            **self.authentication.client_options,
        }

    @property
    def longest_fetch_wait_ms(self) -> int:
        """How long a broker may hold a fetch. Half the timeout is left for sending the response."""
        return self.timeout * 1000 // 2

    @property
    def group_prefix(self) -> str:
        """The start of the name of each store's consumer group."""
        return f"{self.prefix}store-"

    def topic(self, name: str) -> str:
        """Return the full name of a topic, such as `wesm.ledger` for `ledger`."""
        return self.prefix + name


def read_kafka_settings(servers: str, prefix: str) -> KafkaSettings:
    """Validate the two flags, and read the other settings from the environment."""
    servers = servers.replace(" ", "")
    if not re.fullmatch(f"{_HOST_AND_PORT}(?:,{_HOST_AND_PORT})*", servers):
        # The value is not quoted, because it may contain a password.
        raise LedgerError(
            Diagnostic(
                "invalid_kafka_setting",
                "--kafka or WESM_KAFKA is not a list of broker addresses",
                hint="write host:port, and separate several addresses with commas",
                values={"setting": "WESM_KAFKA"},
            )
        )
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", prefix):
        raise LedgerError(
            Diagnostic(
                "invalid_kafka_setting",
                "the topic prefix is not valid in a topic's name",
                hint="use up to 200 letters, digits, dots, hyphens or underscores",
                values={"setting": "WESM_TOPIC_PREFIX"},
            )
        )
    if prefix[-1].isalnum():
        prefix += "."
    return KafkaSettings(
        servers,
        prefix,
        authentication=read_authentication(),
        timeout=_read_seconds("TIMEOUT", KafkaSettings.timeout),
        session_timeout=_read_seconds("SESSION_TIMEOUT", KafkaSettings.session_timeout),
        compression=_read_compression(),
    )


def _read_seconds(name: str, default: int) -> int:
    """Read `WESM_KAFKA_<name>` as a whole number of seconds."""
    text = read_setting(name) or str(default)
    if not re.fullmatch("[1-9][0-9]{0,3}", text):
        raise invalid_setting(name, "is not a duration", "give whole seconds, from 1 to 9999")
    return int(text)


def _read_compression() -> Compression | None:
    """Return the codec that WESM_KAFKA_COMPRESSION names, or None if it is not set."""
    text = read_setting("COMPRESSION").lower()
    if not text:
        return None
    codecs: tuple[Compression, ...] = get_args(Compression)
    for codec in codecs:
        if codec == text:
            return codec
    raise invalid_setting("COMPRESSION", "is not a codec", f"choose one of {', '.join(codecs)}")
