"""Three Apache Kafka brokers on loopback, and the ways in which they fail."""

import signal
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from aiokafka.errors import KafkaError
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.metadata import MetadataRequest
from confluent_kafka import ElectionType, KafkaException, TopicPartition

from consumers.embedded import HOST, await_port, free_port
from tests.consumers.apache import ApacheKafka
from tests.consumers.links import Link
from tests.consumers.outside import PATIENCE, Site, eventually


class ApacheCluster:
    """Three brokers and a controller, quick to notice a failure.

    The tests reach the brokers at `address`. The service reaches them at `linked`, through `links`,
    and their replicas fetch through `replica_links`.
    """

    def __init__(self, folder):
        self.folder, self.brokers, self.links, self.replica_links = Path(folder), {}, {}, {}

    def __enter__(self):
        with ExitStack() as stack:
            port = free_port()
            shared = {
                "controller.quorum.voters": f"9@{HOST}:{port}",
                "broker.heartbeat.interval.ms": 250,
                "broker.session.timeout.ms": 2000,
                "replica.lag.time.max.ms": 1500,
                "replica.fetch.wait.max.ms": 300,
                "replica.fetch.backoff.ms": 100,
                "offsets.topic.replication.factor": 3,
                "auto.leader.rebalance.enable": "false",
                "log.segment.delete.delay.ms": 0,
            }
            own = {
                "process.roles": "controller",
                "node.id": 9,
                "listeners": f"CONTROLLER://{HOST}:{port}",
            }
            nodes = [ApacheKafka(self.folder / "controller", shared | own, port=port, heap="256m")]
            for id in (1, 2, 3):
                nodes.append(self._broker(id, shared, stack))
            self.nodes = nodes
            for node in nodes:
                node.launch()
                stack.callback(node.kill)
            self.address = ",".join(broker.address for broker in self.brokers.values())
            self.linked = ",".join(link.address for link in self.links.values())
            self.await_start()
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._closing.close()

    def _broker(self, id, shared, stack):
        ports = {name: free_port() for name in ("PLAINTEXT", "SERVICE", "REPLICAS")}
        self.links[id] = stack.enter_context(Link(ports["SERVICE"]))
        self.replica_links[id] = stack.enter_context(Link(ports["REPLICAS"]))
        advertised = ports | {
            "SERVICE": self.links[id].port,
            "REPLICAS": self.replica_links[id].port,
        }
        own = {
            "process.roles": "broker",
            "node.id": id,
            "listeners": ",".join(f"{name}://{HOST}:{port}" for name, port in ports.items()),
            "advertised.listeners": ",".join(
                f"{name}://{HOST}:{port}" for name, port in advertised.items()
            ),
            "listener.security.protocol.map": ",".join(
                f"{name}:PLAINTEXT" for name in (*ports, "CONTROLLER")
            ),
            "inter.broker.listener.name": "REPLICAS",
            "num.network.threads": 1,
        }
        self.brokers[id] = ApacheKafka(
            self.folder / str(id), shared | own, port=ports["PLAINTEXT"], heap="256m"
        )
        return self.brokers[id]

    def site(self, folder):
        return Site(self.address, folder, service_address=self.linked)

    def await_start(self):
        """Wait until every node that was launched listens, and the three brokers have joined."""
        for node in self.nodes:
            await_port(node.process, node.port, node.folder / "kafka.log")
        self.await_brokers(1, 2, 3)

    def await_brokers(self, *ids):
        """Wait until just these are in the cluster."""
        eventually(lambda: _metadata(self.brokers[ids[0]]).keys() == {*ids}, f"brokers {ids}")

    def freeze(self, id):
        """Stop a broker in its tracks, until the others have taken over."""
        self.brokers[id].process.send_signal(signal.SIGSTOP)
        others = [other for other in self.brokers if other != id]
        eventually(
            lambda: id not in _metadata(self.brokers[others[0]]), f"broker {id} to be fenced"
        )

    def thaw(self, id):
        self.brokers[id].process.send_signal(signal.SIGCONT)

    def await_in_sync(self, site):
        def in_sync():
            topics = site.admin.list_topics(timeout=PATIENCE).topics
            ours = [topic for name, topic in topics.items() if name.startswith((site.prefix, "__"))]
            return all(
                len(p.isrs) == len(p.replicas) for topic in ours for p in topic.partitions.values()
            )

        eventually(in_sync, "the replicas")

    def lead(self, site, topic, partition, id):
        """A clean election: have a replica that is in sync take over."""
        replicas = [id, *(other for other in self.brokers if other != id)]
        moves = [(site.prefix + topic, [(partition, replicas, {})], {})]
        self.brokers[id].ask(AlterPartitionReassignmentsRequest(10_000, moves, {}))

        def elected():
            chosen = [TopicPartition(site.prefix + topic, partition)]
            with suppress(KafkaException):
                site.admin.elect_leaders(ElectionType.PREFERRED, chosen).result(PATIENCE)
            return site.layout(topic, partition).leader == id

        eventually(elected, "an election")

    @contextmanager
    def losing(self, site, topic, partition=0, spare=None):
        """What the partition takes meanwhile is acknowledged by its leader alone, and lost in an
        unclean election.
        """
        site.configure(
            topic, {"min.insync.replicas": "1", "unclean.leader.election.enable": "true"}
        )
        self.await_in_sync(site)
        leader = site.layout(topic, partition).leader
        if spare and site.layout(spare).leader == leader:  # it must go on taking records
            self.lead(site, spare, 0, leader % 3 + 1)
        self.replica_links[leader].drop()
        try:
            yield leader
            self.freeze(leader)
        finally:
            self.replica_links[leader].restore()
            self.thaw(leader)
        self.await_in_sync(site)
        site.configure(
            topic, {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}
        )


def _metadata(broker):
    """The brokers that are up, as one of them sees it."""
    with suppress(KafkaError):
        return {id: port for id, _, port, _ in broker.ask(MetadataRequest([])).brokers}
    return {}
