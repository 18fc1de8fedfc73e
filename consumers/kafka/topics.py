"""The ledger's topics: how to create each one, and what is unsafe about an existing one."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from consumers.kafka.protocol import IncompleteResponse, PartitionState
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic, plural
from ledger.messages.codec import MAX_MESSAGE_BYTES, TOPICS

REPLICAS = 3
_MIB = 2**20
_MIN_IN_SYNC = "min.insync.replicas"
_UNCLEAN_ELECTION = "unclean.leader.election.enable"
_CLEANUP_POLICY = "cleanup.policy"
_SIZE_LIMIT = "max.message.bytes"
_TIMESTAMP_TYPE = "message.timestamp.type"
_UNLIMITED_RETENTION = {"retention.ms": "-1", "retention.bytes": "-1"}
_CHECKED_SETTINGS = (
    *_UNLIMITED_RETENTION,
    _MIN_IN_SYNC,
    _UNCLEAN_ELECTION,
    _CLEANUP_POLICY,
    _SIZE_LIMIT,
    _TIMESTAMP_TYPE,
)
# The size limits to try, largest first, on a cluster that caps them.
_FALLBACK_SIZE_LIMITS = (32 * _MIB, 20 * _MIB, 8 * _MIB, 2 * _MIB)
_SETTINGS_REFUSED = (errors.PolicyViolationError, errors.InvalidConfigurationError)


class TopicDesign(NamedTuple):
    """How a topic is created. Without a `size_limit` in bytes, it gets the cluster's default."""

    partitions: int
    settings: dict[str, str]
    size_limit: int | None = None


# The broker's timestamps show which records on other partitions came before a request for a run.
_INBOUND_DESIGN = TopicDesign(1, {_TIMESTAMP_TYPE: "LogAppendTime"}, MAX_MESSAGE_BYTES + _MIB)
_DESIGNS = {
    "reference": _INBOUND_DESIGN,
    "metering": _INBOUND_DESIGN._replace(partitions=6),
    "claims": _INBOUND_DESIGN,
    "runs": _INBOUND_DESIGN,
    "ledger": TopicDesign(1, _UNLIMITED_RETENTION, size_limit=100_000_000),
    "allocations": TopicDesign(1, _UNLIMITED_RETENTION),
    "rejected": TopicDesign(1, {}),
    "outcomes": TopicDesign(1, {}),
}


async def create_topic(
    admin: AIOKafkaAdminClient, name: str, topic: str, *, validate_only: bool = False
) -> None:
    """Create `topic` to the design of `name`, such as "ledger", as far as the cluster allows.

    This tries three replicas, then fewer. The number of brokers that are up is no guide, because
    the controller also places replicas on brokers that are down.
    """
    design = _DESIGNS[name]
    for replicas in range(REPLICAS, 0, -1):
        for settings in _list_settings_to_try(design, replicas):
            new_topic = NewTopic(topic, design.partitions, replicas, topic_configs=settings)
            response = await admin.create_topics([new_topic], validate_only=validate_only)
            ((_, error_code, reason),) = response.topic_errors
            error = errors.for_code(error_code)
            if error not in _SETTINGS_REFUSED:
                break
        if error in (errors.NoError, errors.TopicAlreadyExistsError):
            return
        if error is not errors.InvalidReplicationFactorError:
            break
    if error.retriable:
        raise error(reason)
    raise Interrupted(_describe_refused_topic(topic, design, error, reason or error.__name__))


def _list_settings_to_try(design: TopicDesign, replicas: int) -> Iterator[dict[str, str]]:
    """Yield a topic's settings, best first. A managed service may cap or forbid some of them."""
    size_choices: list[dict[str, str]] = []
    if design.size_limit:
        smaller_limits = [limit for limit in _FALLBACK_SIZE_LIMITS if limit < design.size_limit]
        size_choices = [{_SIZE_LIMIT: str(limit)} for limit in (design.size_limit, *smaller_limits)]
    size_choices.append({})
    durable = {_CLEANUP_POLICY: "delete", _MIN_IN_SYNC: "2" if replicas == REPLICAS else "1"}
    safety_choices = [durable | {_UNCLEAN_ELECTION: "false"}, durable, {}]
    for size_setting, safety_settings in product(size_choices, safety_choices):
        yield design.settings | size_setting | safety_settings


def _describe_refused_topic(
    topic: str, design: TopicDesign, error: type[errors.KafkaError], reason: str
) -> Diagnostic:
    if error is errors.PolicyViolationError:
        detail = f"The cluster's policy refuses it ({reason})."
    elif error is errors.TopicAuthorizationFailedError:
        detail = "The ACLs do not allow this user to create it."
    else:
        detail = f"The broker refuses it ({reason})."
    best_settings = next(_list_settings_to_try(design, REPLICAS))
    settings_text = ", ".join(f"{setting}={value}" for setting, value in best_settings.items())
    return Diagnostic(
        "topic_not_created",
        f"topic {topic} is missing and cannot be created",
        detail,
        hint=f"ask the cluster's administrator to create it with"
        f" {plural(design.partitions, 'partition')} and, where allowed, {settings_text}",
        values={"topic": topic, "reason": reason},
    )


async def fetch_topic_settings(
    admin: AIOKafkaAdminClient, topics: Sequence[str]
) -> dict[str, dict[str, str]]:
    """Return the settings that we check, by topic. Omit a topic whose settings we may not read."""
    wanted = dict.fromkeys(_CHECKED_SETTINGS)
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic, wanted) for topic in topics]
    try:
        responses = await admin.describe_configs(resources)
    except errors.IncompatibleBrokerVersion:
        return {}
    results = [result for response in responses for result in response.resources]
    if len(results) < len(topics):
        raise IncompleteResponse("the settings of a topic are missing")
    settings = {}
    for error_code, _, _, topic, entries in results:
        error = errors.for_code(error_code)
        if error.retriable:
            raise error(topic)
        if error is errors.NoError:
            settings[topic] = {name: value for name, value, *_ in entries if value is not None}
    return settings


def is_compacted(settings: Mapping[str, str]) -> bool | None:
    """Return whether a topic's settings turn compaction on, or None if they do not say."""
    if _CLEANUP_POLICY not in settings:
        return None
    return "compact" in settings[_CLEANUP_POLICY]


class ExistingTopic(NamedTuple):
    """A topic as the cluster has it. `name` is the part of `topic` after the prefix."""

    name: str
    topic: str
    partitions: Sequence[PartitionState]
    settings: Mapping[str, str]


def check_topic(existing: ExistingTopic, broker_count: int) -> list[Diagnostic]:
    """Report each way in which a topic can lose, refuse or misorder records.

    `broker_count` includes the brokers that are known to exist but are down.
    """
    problems = [
        *_check_inbound_settings(existing),
        *_check_permanence(existing),
        *_check_size_limit(existing),
        *_check_replicas(existing, broker_count),
        *_check_failover_settings(existing),
    ]
    place = f"topic {existing.topic}"
    return [problem.located(place, topic=existing.topic, check="topics") for problem in problems]


def _check_inbound_settings(existing: ExistingTopic) -> Iterator[Diagnostic]:
    """Verify that an inbound topic is not compacted, and uses the broker's timestamps."""
    if existing.name not in TOPICS:
        return
    if is_compacted(existing.settings):
        yield Diagnostic(
            "topic_compacted",
            "compaction is on, and removes messages that share a key",
            hint=f"set {_CLEANUP_POLICY}=delete",
        )
    timestamp_type = existing.settings.get(_TIMESTAMP_TYPE, "LogAppendTime")
    if timestamp_type != "LogAppendTime":
        yield Diagnostic(
            "topic_timestamp_type",
            f"{_TIMESTAMP_TYPE} is {timestamp_type}",
            "Without the broker's timestamps, a run may include records that were published"
            " after its request.",
            hint=f"set {_TIMESTAMP_TYPE}=LogAppendTime",
        )


def _check_permanence(existing: ExistingTopic) -> Iterator[Diagnostic]:
    """Verify that the topics that invoicing and mirrors read keep every event, in order."""
    if existing.name not in ("ledger", "allocations"):
        return
    for setting, required in (_UNLIMITED_RETENTION | {_CLEANUP_POLICY: "delete"}).items():
        actual = existing.settings.get(setting, required)
        if actual != required:
            yield Diagnostic(
                "topic_not_permanent",
                f"{setting} is {actual}, not {required}",
                "Invoicing and mirrors read this topic from its start, so it must keep everything.",
                hint=f"set {setting}={required}",
                values={"setting": setting, "actual": actual},
            )
    if existing.name == "ledger" and len(existing.partitions) > 1:
        yield Diagnostic(
            "topic_has_several_partitions",
            f"it has {len(existing.partitions)} partitions, not 1",
            "Mirrors need its events in order, and Kafka keeps order only within a partition.",
            hint="recreate the topic with one partition, then run `wesm-kafka resume recreated`"
            " if the service asks for it",
            values={"partitions": len(existing.partitions)},
        )


def _check_size_limit(existing: ExistingTopic) -> Iterator[Diagnostic]:
    """Verify that a topic accepts the largest message that the ledger allows on it."""
    wanted = _DESIGNS[existing.name].size_limit
    if not wanted or _SIZE_LIMIT not in existing.settings:
        return
    actual = int(existing.settings[_SIZE_LIMIT])
    if actual < wanted:
        yield Diagnostic(
            "topic_size_limit",
            f"{_SIZE_LIMIT} is {actual}, less than {wanted}",
            "The broker refuses a message that is larger than this after compression.",
            hint=f"set {_SIZE_LIMIT}={wanted}; if the cluster does not allow that, keep"
            f" messages under {actual} bytes",
            values={"actual": actual, "wanted": wanted},
        )


def _check_replicas(existing: ExistingTopic, broker_count: int) -> Iterator[Diagnostic]:
    """Verify that every partition has enough replicas, and enough of them in sync for writes."""
    replicas = min(len(partition.replicas) for partition in existing.partitions)
    wanted = min(REPLICAS, broker_count)
    if replicas < wanted:
        yield Diagnostic(
            "topic_has_few_replicas",
            f"it has {plural(replicas, 'replica')} in a cluster of {broker_count} brokers",
            hint=f"raise the number of replicas to {wanted} with kafka-reassign-partitions",
            values={"replicas": replicas, "wanted": wanted},
        )
    in_sync = min(len(partition.in_sync) for partition in existing.partitions)
    if in_sync < min(int(existing.settings.get(_MIN_IN_SYNC, 0)), replicas):
        yield Diagnostic(
            "replicas_out_of_sync",
            f"it refuses writes, with only {in_sync} of its {replicas} replicas in sync",
            hint="start the brokers that are down",
            values={"in_sync": in_sync, "replicas": replicas},
        )


def _check_failover_settings(existing: ExistingTopic) -> Iterator[Diagnostic]:
    """Verify that a replicated topic keeps its acknowledged records when a broker fails."""
    replicas = min(len(partition.replicas) for partition in existing.partitions)
    if replicas >= REPLICAS and existing.settings.get(_MIN_IN_SYNC) == "1":
        yield Diagnostic(
            "topic_min_in_sync",
            f"{_MIN_IN_SYNC} is 1, so one broker's failure can lose acknowledged records",
            hint=f"set {_MIN_IN_SYNC}=2",
        )
    if replicas > 1 and existing.settings.get(_UNCLEAN_ELECTION) == "true":
        yield Diagnostic(
            "topic_unclean_election",
            f"{_UNCLEAN_ELECTION} is true, so an election can lose acknowledged records",
            hint=f"set {_UNCLEAN_ELECTION}=false",
        )
