"""Checks how the brokers and the database are set up: for `wesm-kafka doctor`, and when the service starts."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from aiokafka import errors

from consumers import internals, logs, topics
from consumers.cluster import Cluster, connected
from consumers.reconnecting import FAULTS, explained
from consumers.retry import Interrupted
from consumers.settings import Kafka
from ledger.errors import LedgerError
from ledger.store.connecting import connect
from ledger.store.database import Advice
from ledger.store.log import Log
from ledger.store.sqlite import names_a_file

_RIGHTS = {
    "Read": 1 << 3,
    "Write": 1 << 4,
    "DescribeConfigs": 1 << 10,
}  # as Kafka numbers its operations


class Needs(NamedTuple):
    """The topics that a service uses."""

    reads: Sequence[str]
    writes: Sequence[str]

    @property
    def names(self) -> list[str]:
        return [*self.reads, *self.writes]

    def rights(self, name: str) -> list[str]:
        """The relay also reads what it has written, but for the refusals."""
        return (
            ["Read"] * (name != "rejected")
            + ["Write"] * (name in self.writes)
            + ["DescribeConfigs"]
        )


def of_database(url: str) -> list[Advice]:
    """It makes no store, and changes none."""
    if names_a_file(url) and not Path(url).exists():
        if os.access(Path(url).absolute().parent, os.W_OK):
            return []
        return [
            Advice(
                "database", f"no ledger can be made at {url}", "give a folder that can be written"
            )
        ]
    try:
        with closing(connect(url, create=False, read_only=True)) as db:
            if advice := db.advice():
                return advice
            if db.tables():
                Log.open(url, read_only=True).db.close()
            return []
    except LedgerError as error:
        problem, _, remedy = str(error).rpartition("; ")
        return [Advice("database", problem, remedy)]


async def of_kafka(kafka: Kafka, needs: Needs) -> list[Advice]:
    """It makes no topic, and publishes nothing."""
    found = await of_addresses(kafka)
    if len(found) == len(kafka.addresses):
        return found
    try:
        async with connected(kafka, ()) as cluster, asyncio.timeout(2 * kafka.timeout):
            found += [advice async for advice in _of_missing_topics(cluster, needs)]
            found += await of_cluster(cluster, needs)
            found += [advice async for advice in _of_group(cluster)]
    except FAULTS as error:
        found.append(Advice("brokers", *explained(kafka, error)))
    return found


async def of_addresses(kafka: Kafka) -> list[Advice]:
    async def of_one(address: str) -> Advice | None:
        try:
            await asyncio.wait_for(
                internals.answers(address, kafka.options), min(kafka.timeout, 10)
            )
        except FAULTS as error:
            return Advice("brokers", *explained(replace(kafka, servers=address), error))
        return None

    return list(filter(None, await asyncio.gather(*map(of_one, kafka.addresses))))


async def _of_missing_topics(cluster: Cluster, needs: Needs) -> AsyncIterator[Advice]:
    for name in needs.names:
        topic = cluster.kafka.topic(name)
        try:
            cluster.layout |= (partitions := await cluster.describe([topic]))
            if not partitions:
                await topics.create(cluster.admin, name, topic, only_try=True)
        except errors.TopicAuthorizationFailedError:
            yield Advice(
                "access",
                f"this user may not see topic {topic}",
                f"allow {', '.join(needs.rights(name))}",
            )
        except Interrupted as error:
            yield Advice("topics", *explained(cluster.kafka, error))


async def _of_group(cluster: Cluster) -> AsyncIterator[Advice]:
    prefix = cluster.kafka.topic("store-")
    try:
        await cluster.admin.find_coordinator(f"{prefix}doctor")
    except errors.GroupAuthorizationFailedError:
        yield Advice(
            "access", f"this user may not join the groups {prefix}*", "allow Read on that prefix"
        )
    except (
        errors.GroupCoordinatorNotAvailableError
    ):  # the first group of a cluster has to wait for one
        pass


async def of_cluster(cluster: Cluster, needs: Needs) -> list[Advice]:
    """Of the brokers, and of those of the topics that exist."""
    names = {cluster.kafka.topic(name): name for name in needs.names if cluster.partitions(name)}
    brokers = {*cluster.brokers, *(id for each in cluster.layout.values() for id in each.replicas)}
    found = list(_of_brokers(cluster, brokers))
    if not names:
        return found
    rights, settings = (
        await cluster.rights(names),
        await topics.settings_of(cluster.admin, list(names)),
    )
    for topic, name in names.items():
        partitions = [cluster.layout[each] for each in cluster.partitions(name)]
        found += topics.advice(name, topic, partitions, settings.get(topic, {}), len(brokers))
        if lacking := [
            right for right in needs.rights(name) if not rights.get(topic, -1) & _RIGHTS[right]
        ]:
            unchecked = ", so its settings are not checked" * (lacking == ["DescribeConfigs"])
            problem = f"this user lacks {', '.join(lacking)} on topic {topic}{unchecked}"
            found.append(Advice("access", problem, "add that to its access lists"))
    return found


def _of_brokers(cluster: Cluster, brokers: set[int]) -> Iterator[Advice]:
    for down in sorted(brokers.difference(cluster.brokers)):
        yield Advice("brokers", f"broker {down} holds replicas and is down", "start it")
    sign_in = cluster.kafka.sign_in
    if sign_in.mechanism in ("PLAIN", "OAUTHBEARER") and not sign_in.tls:
        yield Advice(
            "access",
            f"{sign_in.mechanism} sends its secret unencrypted",
            "set WESM_KAFKA_CA for TLS",
        )


def warn(found: Sequence[Advice]) -> None:
    for advice in found:
        event = "topic.unsuitable" if advice.subject == "topics" else "setup.unsuitable"
        logs.say("warning", event, advice, check=advice.subject)
