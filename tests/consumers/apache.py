"""Apache Kafka in KRaft mode on loopback, for the tests, the fault schedules and the benchmarks."""

import asyncio
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from aiokafka import AIOKafkaClient
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Float64, Int16, Int32, Schema, String

from consumers.embedded import HOST, await_port, free_port

VERSION = "4.1.2"
# The last release in which a fetch's maximum wait also limits a read from tiered storage.
TIERED_STORAGE_VERSION = "3.7.2"
CLUSTER_ID = "d2VzbS1sZWRnZXItdGVzdA"
_JARS_FOLDER = Path(__file__).parents[2] / ".kafka"
_POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>wesm</groupId><artifactId>kafka-for-tests</artifactId><version>1</version>
<dependencies><dependency>
<groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{}</version>
</dependency></dependencies></project>"""


def jars(version=VERSION):
    """Return the folder of a Kafka release's jars, which Maven resolves on first use."""
    folder = _JARS_FOLDER / version
    if not folder.is_dir():
        _JARS_FOLDER.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_JARS_FOLDER) as project:
            Path(project, "pom.xml").write_text(_POM.format(version))
            goal = ["dependency:copy-dependencies", "-DoutputDirectory=jars"]
            subprocess.run(["mvn", "--batch-mode", "--quiet", *goal], cwd=project, check=True)
            Path(project, "jars").rename(folder)
    return folder


def compile_plugin(name, folder, version=VERSION):
    """Compile one of the Java files beside this module into a folder for a broker's class path."""
    source = Path(__file__).with_name(f"{name}.java")
    options = ["-proc:none", "-cp", f"{jars(version)}/*", "-d", folder]
    subprocess.run(["javac", *options, source], check=True)


_TEXT = String("utf-8")
_QUOTA_ENTITY = ("entity", Array(("type", _TEXT), ("name", _TEXT)))


class _AlterQuotasResponse(Response):
    API_KEY, API_VERSION = 49, 0
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("entries", Array(("error_code", Int16), ("reason", _TEXT), _QUOTA_ENTITY)),
    )


class _AlterQuotasV0(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 49, 0, _AlterQuotasResponse
    _CHANGES = ("changes", Array(("key", _TEXT), ("value", Float64), ("remove", Boolean)))
    SCHEMA = Schema(("entries", Array(_QUOTA_ENTITY, _CHANGES)), ("validate_only", Boolean))


class _AlterQuotas(Request[_AlterQuotasV0]):
    """AlterClientQuotas, which neither aiokafka nor confluent-kafka can send."""

    API_KEY = 49

    def __init__(self, client_id, rates, remove):
        changes = [(name, float(rate), remove) for name, rate in rates.items()]
        self._entries = [([("client-id", client_id)], changes)]

    def build(self, version):
        return version(self._entries, False)


class ApacheKafka:
    """One node, by default both broker and controller. It runs during a `with` block."""

    def __init__(
        self,
        folder,
        settings=None,
        format_options=(),
        *,
        port=None,
        heap="1g",
        classes="",
        version=VERSION,
    ):
        self.heap, self.classes, self.version = heap, classes, version
        self.folder, self.port, controller = Path(folder), port or free_port(), free_port()
        self.address = f"{HOST}:{self.port}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{HOST}:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{HOST}:{controller}",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "group.min.session.timeout.ms": 1000,
            "log.index.size.max.bytes": 2**18,
            "log.cleaner.dedupe.buffer.size": 2**22,
            # A node that was killed can register again only once its old session has ended.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 4000,
        }
        for name, value in (settings or {}).items():  # a value may extend the default, as "{},more"
            self.settings[name] = str(value).replace("{}", str(self.settings.get(name, "")))
        self.file = self.folder / "server.properties"
        self.file.write_text("".join(f"{name}={value}\n" for name, value in self.settings.items()))
        if self.settings["process.roles"] == "broker":
            # This is all that the storage tool would write, and saves starting a JVM.
            (self.folder / "data").mkdir()
            identity = f"version=1\ncluster.id={CLUSTER_ID}\nnode.id={self.settings['node.id']}\n"
            (self.folder / "data" / "meta.properties").write_text(identity)
        else:
            cluster = ["--cluster-id", CLUSTER_ID, "--config", self.file]
            formatter = self._java("kafka.tools.StorageTool", "format", *cluster, *format_options)
            assert formatter.wait() == 0, (self.folder / "kafka.log").read_text()

    def _java(self, *arguments):
        options = [
            f"-Xmx{self.heap}",
            "-XX:+UseSerialGC",
            "-XX:TieredStopAtLevel=1",
        ]
        options += ["-cp", f"{jars(self.version)}/*:{self.classes}".rstrip(":")]
        with (self.folder / "kafka.log").open("ab") as output:
            return subprocess.Popen(["java", *options, *arguments], stdout=output, stderr=output)

    def launch(self):
        self.process = self._java("kafka.Kafka", self.file)

    def start(self):
        self.launch()
        try:
            await_port(self.process, self.port, self.folder / "kafka.log")
        except BaseException:
            self.kill()
            raise

    def kill(self):
        self.process.kill()
        self.process.wait()

    def ask(self, *requests):
        """Send requests that confluent-kafka cannot to this broker. Return the last response."""

        async def send_all():
            client = AIOKafkaClient(bootstrap_servers=self.address)
            try:
                await client.bootstrap()
                for request in requests:
                    response = await client.send(int(self.settings["node.id"]), request)
                return response
            finally:
                await client.close()

        # The caller may have an event loop of its own.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, send_all()).result()

    @contextmanager
    def quota(self, client_id="wesm-ledger", **rates):
        """Limit a client id on every broker of the cluster, as with `consumer_byte_rate=1000`."""

        def alter(remove):
            ((error_code, reason, _),) = self.ask(_AlterQuotas(client_id, rates, remove)).entries
            assert not error_code, reason

        alter(remove=False)
        try:
            yield
        finally:
            alter(remove=True)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()
