"""The connection settings of a client, which are those of `wesm-kafka`."""

import os

from consumers.kafka.settings import KafkaSettings, read_kafka_settings


def read_client_settings(servers: str | None, topic_prefix: str | None) -> KafkaSettings:
    """Return the settings from the arguments, or else from the environment or the defaults."""
    return read_kafka_settings(
        servers or os.environ.get("WESM_KAFKA") or "localhost:9092",
        topic_prefix or os.environ.get("WESM_TOPIC_PREFIX") or KafkaSettings.prefix,
    )
