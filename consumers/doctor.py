"""Checks the setup of the brokers and the database, for `wesm-kafka doctor` and for the service.

Each problem is a diagnostic whose `values["check"]` names the part of the setup that it concerns.
No check creates a topic or a store, or changes one.
"""

import asyncio
import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from aiokafka import errors

from consumers.intake.topic_use import TopicUse, read_topic_use
from consumers.kafka import internals, topics
from consumers.kafka.cluster import Cluster
from consumers.kafka.connection import CONNECTION_FAILURES, connect, describe_failure
from consumers.kafka.settings import KafkaSettings
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.store import connecting
from ledger.store.log import Log
from ledger.store.sqlite import names_a_file

# The bit for each ACL operation in the mask that a broker reports.
_OPERATION_BITS = {"Read": 1 << 3, "Write": 1 << 4, "DescribeConfigs": 1 << 10}
_LONGEST_PROBE_SECONDS = 10


def check_setup(db: str, kafka: KafkaSettings) -> list[Diagnostic]:
    """Run every check. If the store cannot be read, check the topics that a new worker needs."""
    topic_use = TopicUse()
    with suppress(LedgerError), Log.open(db, read_only=True) as log:
        topic_use = read_topic_use(log)
    return asyncio.run(check_kafka(kafka, topic_use)) + check_database(db)


def _from_check(check: str, problem: Diagnostic) -> Diagnostic:
    """Return a copy of a diagnostic that names the check which found it."""
    return replace(problem, values={**problem.values, "check": check})


def check_database(url: str) -> list[Diagnostic]:
    """Verify that a store can be opened or created at a URL, and that its server is suitable."""
    if names_a_file(url) and not Path(url).exists():
        if os.access(Path(url).absolute().parent, os.W_OK):
            return []
        problem = Diagnostic(
            "store_not_writable",
            f"a ledger cannot be created at {url}",
            hint="give --db a path in a folder that exists and that you can write to",
        )
        return [_from_check("database", problem)]
    try:
        with closing(connecting.connect(url, create=False, read_only=True)) as database:
            problems = database.check_setup()
            if not problems and database.tables():
                Log.open(url, read_only=True).db.close()
            return problems
    except LedgerError as error:
        return [_from_check("database", error.diagnostic)]


async def check_kafka(kafka: KafkaSettings, topic_use: TopicUse) -> list[Diagnostic]:
    """Check the bootstrap addresses and, if any of them answers, the topics and the ACLs."""
    problems = await check_addresses(kafka)
    if len(problems) == len(kafka.addresses):
        return problems
    try:
        async with connect(kafka) as cluster, asyncio.timeout(2 * kafka.timeout):
            for name in topic_use.names:
                problems += await _open_or_check_creation(cluster, name, topic_use)
            problems += await check_open_topics(cluster, topic_use)
            problems += await _check_group_access(cluster)
    except CONNECTION_FAILURES as error:
        problems.append(_from_check("brokers", describe_failure(kafka.servers, error)))
    return problems


async def check_addresses(kafka: KafkaSettings) -> list[Diagnostic]:
    """Report each bootstrap address at which this client cannot connect and authenticate."""

    async def check_address(address: str) -> Diagnostic | None:
        try:
            async with asyncio.timeout(min(kafka.timeout, _LONGEST_PROBE_SECONDS)):
                await internals.probe_broker(address, kafka.client_options)
        except CONNECTION_FAILURES as error:
            return _from_check("brokers", describe_failure(address, error))
        return None

    results = await asyncio.gather(*map(check_address, kafka.addresses))
    return [problem for problem in results if problem]


async def _open_or_check_creation(
    cluster: Cluster, name: str, topic_use: TopicUse
) -> list[Diagnostic]:
    """Add a topic to the cluster's layout if it exists. Otherwise verify that it can be created."""
    topic = cluster.kafka.topic(name)
    try:
        partitions = (await cluster.describe_topics([topic])).partitions
    except errors.TopicAuthorizationFailedError:
        return [_describe_missing_acls(topic, topic_use.required_operations(name))]
    cluster.layout |= partitions
    if not partitions:
        try:
            await topics.create_topic(cluster.admin, name, topic, validate_only=True)
        except Interrupted as refusal:
            return [_from_check("topics", refusal.diagnostic)]
    return []


async def _check_group_access(cluster: Cluster) -> list[Diagnostic]:
    """Verify that the ACLs let this user join the service's consumer groups."""
    prefix = cluster.kafka.group_prefix
    try:
        # A new cluster has no coordinator yet. The broker checks the ACLs before it says so.
        with suppress(errors.GroupCoordinatorNotAvailableError):
            await cluster.admin.find_coordinator(f"{prefix}doctor")
    except errors.GroupAuthorizationFailedError:
        problem = Diagnostic(
            "group_acl_missing",
            f"this user may not join the groups {prefix}*",
            hint=f"add an ACL that allows Read on groups with the prefix {prefix}",
            values={"prefix": prefix},
        )
        return [_from_check("access", problem)]
    return []


async def check_open_topics(cluster: Cluster, topic_use: TopicUse) -> list[Diagnostic]:
    """Check the brokers, and the settings and ACLs of the topics in the cluster's layout."""
    known_brokers = set(cluster.broker_ids)
    for state in cluster.layout.values():
        known_brokers.update(state.replicas)
    problems = list(_check_brokers(cluster, known_brokers))
    open_names = [name for name in topic_use.names if cluster.partitions(name)]
    names_by_topic = {cluster.kafka.topic(name): name for name in open_names}
    if not names_by_topic:
        return problems
    allowed_operations = (await cluster.describe_topics(names_by_topic)).allowed_operations
    settings = await cluster.fetch_topic_settings(names_by_topic)
    for topic, name in names_by_topic.items():
        partitions = [cluster.layout[partition] for partition in cluster.partitions(name)]
        existing = topics.ExistingTopic(name, topic, partitions, settings.get(topic, {}))
        problems += topics.check_topic(existing, len(known_brokers))
        missing = _find_missing_operations(
            topic_use.required_operations(name),
            allowed_mask=allowed_operations.get(topic),
            has_settings=topic in settings,
        )
        if missing:
            problems.append(_describe_missing_acls(topic, missing))
    return problems


def _find_missing_operations(
    required: list[str], *, allowed_mask: int | None, has_settings: bool
) -> list[str]:
    """Return the required ACL operations that this user is known to lack on a topic.

    If the broker reports no mask, the only evidence is whether it showed the topic's settings.
    """
    if allowed_mask is None:
        return [] if has_settings else ["DescribeConfigs"]
    return [operation for operation in required if not allowed_mask & _OPERATION_BITS[operation]]


def _describe_missing_acls(topic: str, operations: list[str]) -> Diagnostic:
    names = ", ".join(operations)
    return Diagnostic(
        "topic_acl_missing",
        f"this user lacks {names} on topic {topic}",
        "The topic's settings were not checked." if "DescribeConfigs" in operations else "",
        hint=f"add ACLs that allow {names} on that topic",
        values={"check": "access", "topic": topic, "operations": operations},
    )


def _check_brokers(cluster: Cluster, known_brokers: set[int]) -> Iterator[Diagnostic]:
    """Report brokers that are down, and a secret that is sent to the brokers unencrypted."""
    for broker_id in sorted(known_brokers.difference(cluster.broker_ids)):
        yield Diagnostic(
            "broker_down",
            f"broker {broker_id} holds replicas and is down",
            hint="start that broker",
            values={"check": "brokers", "broker": broker_id},
        )
    authentication = cluster.kafka.authentication
    if authentication.sasl_mechanism in ("PLAIN", "OAUTHBEARER") and not authentication.tls:
        yield Diagnostic(
            "secret_unencrypted",
            f"{authentication.sasl_mechanism} without TLS sends its secret unencrypted",
            hint="set WESM_KAFKA_CA to turn on TLS",
            values={"check": "access"},
        )
