"""Apache Kafka in KRaft mode on loopback, for the tests, the fault schedules and the benchmarks."""

import subprocess
import tempfile
from pathlib import Path

from consumers.embedded import HOST, await_port, free_port

VERSION = "4.1.2"
JARS = Path(__file__).parents[2] / ".kafka" / VERSION
CLUSTER_ID = "d2VzbS1sZWRnZXItdGVzdA"
_POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>wesm</groupId><artifactId>kafka-for-tests</artifactId><version>1</version>
<dependencies>
<dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{VERSION}</version></dependency>
</dependencies></project>"""


def jars():
    """The folder of Kafka's jars, resolved with Maven on first use."""
    if not JARS.is_dir():
        JARS.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=JARS.parent) as folder:
            Path(folder, "pom.xml").write_text(_POM)
            goal = ["dependency:copy-dependencies", "-DoutputDirectory=jars"]
            subprocess.run(["mvn", "--batch-mode", "--quiet", *goal], cwd=folder, check=True)
            Path(folder, "jars").rename(JARS)
    return JARS


class ApacheKafka:
    """One node that is both broker and controller. `with ApacheKafka(folder) as kafka:` gives `kafka.address`."""

    def __init__(self, folder, settings=None, format_options=(), port=None, heap="1g", classes=""):
        self.heap, self.classes = heap, classes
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
        if (
            self.settings["process.roles"] == "broker"
        ):  # all that the tool would write, without a JVM's start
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
        options += ["-cp", f"{jars()}/*:{self.classes}".rstrip(":")]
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

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()
