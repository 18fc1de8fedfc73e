"""No test starts a container.

These check the files, and run what they say as plain processes on loopback.
"""

import json
import re
import time
from contextlib import ExitStack
from graphlib import TopologicalSorter
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import psycopg
import yaml

from consumers import embedded
from tests.consumers.apache import VERSION, ApacheKafka
from tests.consumers.conftest import ON_APACHE
from tests.consumers.forking import Forked, finished
from tests.consumers.outside import eventually
from tests.consumers.postgres import PostgreSQL
from tests.support import case, figures, message, write_messages

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docker-compose.yml").read_text()
COMPOSE = yaml.safe_load(TEXT)
SERVICES = COMPOSE["services"]
PASSWORD = "p@ss/word:1"


def test_every_service_has_a_health_check_and_publishes_on_loopback_only():
    for service in SERVICES.values():
        assert service["healthcheck"]["test"][0] == "CMD"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert service.get("depends_on", {}).keys() <= SERVICES.keys()


def test_no_password_has_a_default():
    passwords = [
        v for each in SERVICES.values() for k, v in each["environment"].items() if "PASSWORD" in k
    ]
    assert len(passwords) == 4 and all(
        each.startswith("${POSTGRES_PASSWORD:?") for each in passwords
    )


def test_whatever_must_outlast_a_container_is_on_a_volume():
    mounts = dict(
        each.split(":") for service in SERVICES.values() for each in service.get("volumes", ())
    )
    assert mounts.keys() == COMPOSE["volumes"].keys() == {"kafka", "postgres", "tokens"}
    assert SERVICES["kafka"]["environment"]["KAFKA_LOG_DIRS"] == mounts["kafka"]
    assert SERVICES["web"]["environment"]["WESM_TOKENS"].startswith(mounts["tokens"] + "/")


def test_the_broker_is_the_tested_version_and_needs_no_second_node():
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{VERSION}"
    assert SERVICES["kafka"]["environment"]["KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR"] == "1"


def test_the_image_is_not_root_and_is_built_from_just_what_it_copies():
    dockerfile = (ROOT / "Dockerfile").read_text()
    copied = {
        name
        for line in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M)
        for name in line.split()
    }
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001"]
    assert copied == {*re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)}
    assert all((ROOT / name).exists() for name in copied)


class Stack:
    """The services, with loopback for every host, a free port for every port, and a folder for the
    volumes.
    """

    def __init__(self, folder, environment, closing):
        self.folder, self.environment, self.closing = folder, environment, closing
        self.postgres = closing.enter_context(PostgreSQL())
        self.ports = {"5432": self.postgres.port}
        self.ports |= {
            port: embedded.free_port() for port in ("19092", "9092", "9093", "8000", "9464", "9465")
        }
        self.processes = {}
        (folder / "wesm").mkdir()

    def service(self, name):
        published = dict(port.split(":")[:0:-1] for port in SERVICES[name].get("ports", ()))
        text = re.sub(r"\$\{POSTGRES_PASSWORD:\?.*?\}", PASSWORD, json.dumps(SERVICES[name]))
        text = re.sub(r"\b(kafka|postgres)(?=:\d{4})|0\.0\.0\.0|(?<=//)(?=:\d)", "127.0.0.1", text)
        text = re.sub(
            r"\b\d{4,5}\b", lambda port: str(self.ports[published.get(port[0], port[0])]), text
        )
        return json.loads(text.replace("/var/lib", str(self.folder)))

    def run(self, name, words):
        env = self.environment | self.service(name)["environment"]
        env["PATH"] += f":{self.postgres._server.bin_path}"
        return finished(words, self.folder, env)

    def start(self, name):
        service = self.service(name)
        settings = service["environment"]
        if name == "postgres":
            self._add_user(**settings)
        elif name == "kafka" and ON_APACHE:
            named = {
                key.removeprefix("KAFKA_").lower().replace("_", "."): v
                for key, v in settings.items()
            }
            self.closing.enter_context(
                ApacheKafka(self.folder / "broker", named, port=self.ports["19092"])
            )
        elif name == "kafka":
            self.closing.enter_context(embedded.broker(self.folder / "broker", self.ports["19092"]))
        else:
            program, *words = service["command"]
            env, file = self.environment | settings, self.folder / f"{name}.log"
            self.processes[name] = Forked(file, *words, program=program, env=env, cwd=self.folder)
            self.closing.callback(self.processes[name].kill)

    def await_health(self, name):
        check = self.service(name)["healthcheck"]["test"][1:]
        eventually(
            lambda: self.run(name, check).returncode == 0 or time.sleep(0.3),
            f"{name} to be healthy",
        )

    def _add_user(self, POSTGRES_USER, POSTGRES_DB, POSTGRES_PASSWORD):
        """What the image does on its first start."""
        with psycopg.connect(self.postgres.url(), autocommit=True) as connection:
            connection.execute(f"CREATE USER {POSTGRES_USER} PASSWORD '{POSTGRES_PASSWORD}'")
            connection.execute(f"CREATE DATABASE {POSTGRES_DB} OWNER {POSTGRES_USER}")
            rules = Path(connection.execute("SHOW hba_file").fetchone()[0])
            rules.write_text(f"host all {POSTGRES_USER} all scram-sha-256\n{rules.read_text()}")
            connection.execute("SELECT pg_reload_conf()")


def test_the_services_settle_a_case_from_the_broker_to_the_pages(tmp_path, environment):
    manual = (ROOT / "docs" / "reference" / "deployment.md").read_text()
    before, after, doctor = re.findall(
        r"^docker compose (?:run|exec)(?: --\S+)* (\S+) (.*)", manual, re.M
    )
    (tmp_path / "review.jsonl").write_text(re.search(r"```json\n(.*)", manual)[1])
    # A T-bill rate of 55 % is a finding, so with review on February's run is held.
    pool, typo = case("pool")[0], message("tbill.published", effective="2025-02-03", percent="55")
    messages, period = [*pool[:8], typo, *pool[8:10]], "2025-01"
    write_messages(tmp_path / "case.jsonl", messages)
    with ExitStack() as closing:
        stack = Stack(tmp_path, environment, closing)
        token = stack.run(before[0], before[1].split()).stdout.strip()
        order = TopologicalSorter(
            {name: each.get("depends_on", ()) for name, each in SERVICES.items()}
        )
        order.prepare()
        while names := order.get_ready():
            for step in (stack.start, stack.await_health, order.done):
                for name in names:
                    step(name)
        broker = f"127.0.0.1:{stack.ports['9092' if ON_APACHE else '19092']}"
        send = ["wesm-kafka", "send", "review.jsonl", "case.jsonl", "--kafka", broker]
        assert finished(send, tmp_path, environment).returncode == 0
        assert (
            stack.run(doctor[0], doctor[1].replace("kafka:19092", broker).split()).returncode == 0
        )
        eventually(
            lambda: any('"run.held"' in each.file.read_text() for each in stack.processes.values())
        )
        assert (
            stack.run("worker-2", ["wesm-ledger", "approve", "2025-02", "--by", "Ana"]).returncode
            == 0
        )
        eventually(
            lambda: stack.run("worker-2", ["wesm-ledger", "statement", "2025-02"]).returncode == 0
        )
        assert period in stack.run(after[0], after[1].split()).stdout
        page = f"http://127.0.0.1:{stack.ports['8000']}/api/periods/{period}/statement"
        request = Request(page, headers={"Authorization": f"Bearer {token}"})
        with build_opener(ProxyHandler({})).open(request, timeout=60) as answer:
            assert figures(json.load(answer)) == figures(case("pool")[1][period])
        for name in ("worker-1", "worker-2"):
            stack.processes[name].terminate()
            assert stack.processes[name].wait(60) == 0
