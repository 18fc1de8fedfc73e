"""Single Kafka requests, for information that aiokafka's public clients hide or misreport.

No function here returns an incomplete response. A response that omits a broker, a topic or a
partition raises a retriable error, so that a caller cannot mistake it for "there is none".

This module and `internals` hold every use of undocumented names in aiokafka and FastStream.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import ConnectionGroup
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

Offsets = dict[TopicPartition, int]

# ListOffsets takes these in place of a timestamp.
LATEST = -1
EARLIEST = -2
# ListOffsets takes these in place of a replica's id. The second sees past the high watermark.
_CONSUMER_ID = -1
_DEBUGGING_ID = -2
_READ_UNCOMMITTED = 0
_LARGEST_INT32 = 2**31 - 1
# FENCED_LEADER_EPOCH, UNKNOWN_LEADER_EPOCH and OFFSET_NOT_AVAILABLE, which aiokafka does not know.
_ELECTION_ERROR_CODES = (74, 75, 78)


class IncompleteResponse(errors.KafkaError):  # type: ignore[misc]
    """The broker left out part of what was asked for, as it may while it starts."""

    retriable = True


class PartitionState(NamedTuple):
    """A partition's metadata. Older brokers report no leader epoch, or no topic id."""

    leader: int
    replicas: list[int]
    in_sync: list[int]
    leader_epoch: int | None = None
    topic_id: tuple[int, int] | None = None

    @property
    def reveals_truncation(self) -> bool:
        """Whether this metadata must change if the log is truncated or the topic is recreated."""
        return self.leader_epoch is not None and self.topic_id is not None


class ClusterMetadata(NamedTuple):
    """The brokers that are up, and the partitions of the requested topics that exist.

    `allowed_operations` has a bit mask of ACL operations for each topic, if the broker reports it.
    """

    brokers: list[int]
    partitions: dict[TopicPartition, PartitionState]
    allowed_operations: dict[str, int]


class PartitionData(NamedTuple):
    """One partition's part of a fetch response.

    `data` holds record batches as the broker stores them, starting with the batch that contains
    `fetch_offset`. `stable_end` is the end of what a read-committed consumer can read.
    """

    partition: TopicPartition
    error_code: int
    fetch_offset: int
    stable_end: int
    data: bytes


class FetchReply(NamedTuple):
    """A fetch response. Over a quota, it has no partitions and a `throttle_ms` above zero."""

    broker: int
    throttle_ms: int
    partitions: list[PartitionData]


class BrokerRequests:
    """Sends single requests to a chosen broker, over the admin client's connections."""

    def __init__(self, admin: AIOKafkaAdminClient) -> None:
        self._client = admin._client

    def broker_ids_by_address(self) -> dict[str, int]:
        brokers = self._client.cluster.brokers()
        return {f"{broker.host}:{broker.port}": broker.nodeId for broker in brokers}

    async def fetch_metadata(self, broker: int, topics: list[str]) -> ClusterMetadata:
        """Describe topics. Unlike aiokafka's `describe_topics`, this never creates one."""
        response = (await self._client.send(broker, _MetadataRequest(topics))).to_object()
        answered_topics = {topic["topic"] for topic in response["topics"]}
        if not response["brokers"] or not answered_topics.issuperset(topics):
            raise IncompleteResponse("the metadata lacks the brokers or a topic")
        brokers = [entry["node_id"] for entry in response["brokers"]]
        metadata = ClusterMetadata(brokers, partitions={}, allowed_operations={})
        for topic in response["topics"]:
            if topic["error_code"] == errors.UnknownTopicOrPartitionError.errno:
                continue
            metadata.partitions.update(_read_partition_states(topic))
            if topic.get("allowed_operations", 0) > 0:
                metadata.allowed_operations[topic["topic"]] = topic["allowed_operations"]
        return metadata

    async def list_offsets(
        self,
        leader: int,
        partitions: Collection[TopicPartition],
        timestamp: int,
        *,
        include_unreplicated: bool,
    ) -> Offsets:
        """Return each partition's first offset at or after a timestamp, or -1 if it has none.

        The timestamp may also be LATEST or EARLIEST, which always have an offset.
        """
        topics = [
            (topic, [(number, timestamp) for number in numbers])
            for topic, numbers in _group_by_topic(partitions)
        ]
        replica_id = _DEBUGGING_ID if include_unreplicated else _CONSUMER_ID
        request = OffsetRequest(replica_id, _READ_UNCOMMITTED, topics)
        response = await self._client.send(leader, request)
        offsets = {}
        for topic, rows in response.topics:
            for number, error_code, _, offset in rows:
                raise_for_error_code(error_code, topic)
                if offset >= 0 or timestamp not in (LATEST, EARLIEST):
                    offsets[TopicPartition(topic, number)] = offset
        _require_every_partition(partitions, offsets)
        return offsets

    async def fetch_commit_metadata(
        self, coordinator: int, group: str, partitions: Collection[TopicPartition]
    ) -> dict[TopicPartition, str]:
        """Return the text that a group committed with each partition's offset, or "" if none.

        A coordinator that is still loading sends a top-level error and no partitions. aiokafka's
        `list_consumer_group_offsets` ignores that error, and reports that there are no offsets.
        """
        request = OffsetFetchRequest(group, _group_by_topic(partitions))
        response = await self._client.send(coordinator, request)
        raise_for_error_code(getattr(response, "error_code", 0), group)
        texts = {}
        for topic, rows in response.topics:
            for number, _, text, error_code in rows:
                raise_for_error_code(error_code, topic)
                texts[TopicPartition(topic, number)] = text or ""
        _require_every_partition(partitions, texts)
        return texts

    async def fetch(
        self, leader: int, partition: TopicPartition, offset: int, *, max_bytes: int, wait_ms: int
    ) -> FetchReply:
        """Fetch one partition from an offset. The first batch is whole even if it is too large."""
        request = FetchRequest(
            max_wait_time=wait_ms,
            min_bytes=1,
            max_bytes=_LARGEST_INT32,
            isolation_level=_READ_UNCOMMITTED,
            topics=[(partition.topic, [(partition.partition, offset, max_bytes)])],
        )
        # A broker mutes a connection that it throttles, so fetches use aiokafka's second one.
        response = await self._client.send(leader, request, group=ConnectionGroup.COORDINATION)
        return read_fetch_reply(leader, request, response)


def read_fetch_reply(broker: int, request: FetchRequest, response: Response) -> FetchReply:
    """Convert aiokafka's fetch response, of version 4 or later, into named fields."""
    fetch_offsets = {
        TopicPartition(topic, number): offset
        for topic, rows in request.topics
        for number, offset, _ in rows
    }
    partitions = []
    for topic, rows in response.topics:
        for number, error_code, _, stable_end, *_, data in rows:
            partition = TopicPartition(topic, number)
            offset = fetch_offsets[partition]
            partitions.append(PartitionData(partition, error_code, offset, stable_end, data or b""))
    return FetchReply(broker, response.throttle_time_ms, partitions)


def raise_for_error_code(error_code: int, subject: str) -> None:
    """Raise aiokafka's exception for a Kafka error code other than 0, naming a topic or group."""
    if error_code in _ELECTION_ERROR_CODES:
        raise errors.LeaderNotAvailableError(subject)
    if error_code:
        raise errors.for_code(error_code)(subject)


def _group_by_topic(partitions: Iterable[TopicPartition]) -> list[tuple[str, list[int]]]:
    """Return each topic with the numbers of its partitions."""
    numbers = defaultdict(list)
    for topic, number in partitions:
        numbers[topic].append(number)
    return list(numbers.items())


def _require_every_partition(
    requested: Iterable[TopicPartition], answered: Collection[TopicPartition]
) -> None:
    for partition in requested:
        if partition not in answered:
            raise IncompleteResponse(f"no answer for {partition.topic}/{partition.partition}")


def _read_partition_states(topic: dict[str, Any]) -> dict[TopicPartition, PartitionState]:
    """Convert one topic of a metadata response. A topic that exists always has partitions."""
    name = topic["topic"]
    if not topic["partitions"]:
        raise_for_error_code(topic["error_code"], name)
        raise IncompleteResponse(f"the metadata lacks the partitions of {name}")
    topic_id = (topic.get("id_high", 0), topic.get("id_low", 0))
    states = {}
    for entry in topic["partitions"]:
        epoch = entry.get("leader_epoch", -1)
        states[TopicPartition(name, entry["partition"])] = PartitionState(
            leader=entry["leader"],
            replicas=entry["replicas"],
            in_sync=entry["isr"],
            leader_epoch=epoch if epoch >= 0 else None,
            topic_id=topic_id if any(topic_id) else None,
        )
    return states


# aiokafka stops at version 5 of Metadata. Version 8 adds leader epochs and the client's allowed
# operations, and version 10 adds topic ids.
_METADATA_API_KEY = 3
_TOPIC_ID_FIELDS = [("id_high", Int64), ("id_low", Int64)]
_REQUEST_FLAGS = [
    ("create_missing_topics", Boolean),
    ("include_cluster_operations", Boolean),
    ("include_topic_operations", Boolean),
]


def _build_metadata_response_schema(*, is_version_10: bool) -> Schema:
    """Describe version 8 or 10 of the Metadata response. Version 10 uses the compact encoding."""
    array = CompactArray if is_version_10 else Array
    text = CompactString("utf-8") if is_version_10 else String("utf-8")
    tags = [("tags", TaggedFields)] if is_version_10 else []
    topic_id = _TOPIC_ID_FIELDS if is_version_10 else []
    brokers = array(("node_id", Int32), ("host", text), ("port", Int32), ("rack", text), *tags)
    partitions = array(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", array(Int32)),
        ("isr", array(Int32)),
        ("offline_replicas", array(Int32)),
        *tags,
    )
    topics = array(
        ("error_code", Int16),
        ("topic", text),
        *topic_id,
        ("is_internal", Boolean),
        ("partitions", partitions),
        ("allowed_operations", Int32),
        *tags,
    )
    return Schema(
        ("throttle_time_ms", Int32),
        ("brokers", brokers),
        ("cluster_id", text),
        ("controller_id", Int32),
        ("topics", topics),
        ("cluster_operations", Int32),
        *tags,
    )


class _MetadataResponseV8(Response):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = 8
    SCHEMA = _build_metadata_response_schema(is_version_10=False)


class _MetadataResponseV10(Response):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = 10
    SCHEMA = _build_metadata_response_schema(is_version_10=True)


class _MetadataRequestV8(RequestStruct):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = 8
    RESPONSE_TYPE = _MetadataResponseV8
    SCHEMA = Schema(("topics", Array(String("utf-8"))), *_REQUEST_FLAGS)


class _MetadataRequestV10(RequestStruct):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _MetadataResponseV10
    _TOPIC_FIELDS = (*_TOPIC_ID_FIELDS, ("topic", CompactString("utf-8")), ("tags", TaggedFields))
    SCHEMA = Schema(
        ("topics", CompactArray(*_TOPIC_FIELDS)), *_REQUEST_FLAGS, ("tags", TaggedFields)
    )


class _MetadataRequest(
    Request[MetadataRequest_v4 | _MetadataRequestV8 | _MetadataRequestV10]  # type: ignore[misc]
):
    """A Metadata request in the newest of versions 4, 8 and 10 that the broker supports."""

    API_KEY = _METADATA_API_KEY

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        """Fill in the version of the request that aiokafka has negotiated with the broker."""
        if version is MetadataRequest_v4:
            return version(topics=self._topics, allow_auto_topic_creation=False)
        flags = {
            "create_missing_topics": False,
            "include_cluster_operations": False,
            "include_topic_operations": True,
        }
        if version is _MetadataRequestV8:
            return version(topics=self._topics, **flags)
        # A topic id of zero asks for the topic by name.
        return version(topics=[(0, 0, name, {}) for name in self._topics], tags={}, **flags)
