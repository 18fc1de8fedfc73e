"""The ledger's topics: how each is made, and what is wrong with one that was made otherwise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from consumers.retry import Interrupted
from ledger.messages.codec import MAX_MESSAGE_BYTES, TOPICS
from ledger.store.database import Advice

REPLICAS = 3
_IN_SYNC, _UNCLEAN, _CLEANUP = (
    "min.insync.replicas",
    "unclean.leader.election.enable",
    "cleanup.policy",
)
_FOR_EVER = {"retention.ms": "-1", "retention.bytes": "-1"}
# The broker's own clock lets a request be placed among the records of other partitions.
_INBOUND = {
    "message.timestamp.type": "LogAppendTime",
    "max.message.bytes": str(MAX_MESSAGE_BYTES + 2**20),
}
_MADE_WITH: dict[str, tuple[int, dict[str, str]]] = {
    "reference": (1, _INBOUND),
    "metering": (6, _INBOUND),
    "claims": (1, _INBOUND),
    "runs": (1, _INBOUND),
    "ledger": (1, {**_FOR_EVER, "max.message.bytes": "100000000"}),
    "allocations": (1, _FOR_EVER),
    "rejected": (1, {}),
}


class Partition(NamedTuple):
    leader: int
    replicas: list[int]
    in_sync: list[int]


async def create(admin: AIOKafkaAdminClient, name: str, topic: str, only_try: bool = False) -> None:
    """Make a topic with as many replicas, up to three, as the cluster allows.

    The brokers that are up are no guide: the controller also places replicas on those that are down.
    """
    count, own = _MADE_WITH[name]
    for replicas in range(REPLICAS, 0, -1):
        settings = own | {_CLEANUP: "delete", _IN_SYNC: "2" if replicas == REPLICAS else "1"}
        # A managed service may fix these itself, and refuse a topic that names them.
        for tried in (settings | {_UNCLEAN: "false"}, settings, own):
            wanted = NewTopic(topic, count, replicas, topic_configs=tried)
            ((_, code, words),) = (
                await admin.create_topics([wanted], validate_only=only_try)
            ).topic_errors
            if code not in (
                errors.PolicyViolationError.errno,
                errors.InvalidConfigurationError.errno,
            ):
                break
        if code in (0, errors.TopicAlreadyExistsError.errno):
            return
        if code != errors.InvalidReplicationFactorError.errno:
            break
    if errors.for_code(code).retriable:
        raise errors.for_code(code)(words)
    cause = {
        errors.PolicyViolationError.errno: f"the cluster's policy refuses it ({words})",
        errors.TopicAuthorizationFailedError.errno: "its access lists do not let this user create it",
    }.get(code, f"it cannot be made ({words or errors.for_code(code).__name__})")
    like = ", ".join(f"{setting}={value}" for setting, value in settings.items())
    raise Interrupted(
        f"topic {topic} is missing, and {cause}; have it created with {count} partitions and, as far as is"
        f" allowed, {like}"
    )


async def settings_of(
    admin: AIOKafkaAdminClient, topics: Sequence[str]
) -> dict[str, dict[str, str]]:
    """Of the topics whose settings we may see."""
    names = dict.fromkeys([*_FOR_EVER, _IN_SYNC, _UNCLEAN, _CLEANUP])
    answers = await admin.describe_configs(
        [ConfigResource(ConfigResourceType.TOPIC, t, names) for t in topics]
    )
    return {
        topic: {name: value for name, value, *_ in entries}
        for answer in answers
        for code, _, _, topic, entries in answer.resources
        if not code
    }


def advice(
    name: str,
    topic: str,
    partitions: Sequence[Partition],
    settings: Mapping[str, str],
    brokers: int,
) -> Iterator[Advice]:
    """`brokers` counts those that are known to exist, whether up or down."""
    problems = [
        *_unkept(name, len(partitions), settings),
        *_unreplicated(partitions, settings, brokers),
    ]
    for problem, remedy in problems:
        yield Advice("topics", f"topic {topic}: {problem}", remedy)


def _unkept(name: str, partitions: int, settings: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    if name in TOPICS and "compact" in settings.get(_CLEANUP, ""):
        yield "it is compacted, which removes messages that share a key", f"set {_CLEANUP}=delete"
    if name in ("ledger", "allocations"):
        wrong = [
            f"{setting} is {settings[setting]}, not {kept}"
            for setting, kept in (_FOR_EVER | {_CLEANUP: "delete"}).items()
            if settings.get(setting, kept) != kept
        ]
        if name == "ledger" and partitions > 1:
            wrong.append(f"it has {partitions} partitions, not 1")
        if wrong:
            yield "; ".join(wrong), "its readers need all of it in order, so correct the topic"


def _unreplicated(
    partitions: Sequence[Partition], settings: Mapping[str, str], brokers: int
) -> Iterator[tuple[str, str]]:
    replicas, needed = (
        min(len(each.replicas) for each in partitions),
        int(settings.get(_IN_SYNC, 0)),
    )
    if replicas < (wanted := min(REPLICAS, brokers)):
        yield (
            f"it has {replicas} {'replica' if replicas == 1 else 'replicas'} in a cluster of {brokers} brokers",
            f"raise that to {wanted} with kafka-reassign-partitions",
        )
    if replicas >= REPLICAS and needed == 1:
        yield (
            f"{_IN_SYNC} is 1, so one broker's failure can lose acknowledged records",
            "set it to 2",
        )
    if replicas > 1 and settings.get(_UNCLEAN) == "true":
        yield f"{_UNCLEAN} is true, so an election can lose acknowledged records", "set it to false"
    if (in_sync := min(len(each.in_sync) for each in partitions)) < min(needed, replicas):
        yield (
            f"only {in_sync} of its {replicas} replicas is in sync, so it takes no records",
            "start the brokers that are down",
        )
