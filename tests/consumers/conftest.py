"""These tests run on the embedded broker, or on Apache Kafka if WESM_TEST_BROKER is `apache`."""

import os

import pytest

from consumers import embedded, logs
from tests.consumers.apache import ApacheKafka, compile_plugin
from tests.consumers.outside import Site

ON_APACHE = os.environ.get("WESM_TEST_BROKER") == "apache"
collect_ignore_glob = [] if ON_APACHE else ["test_apache_*.py"]


@pytest.fixture(autouse=True)
def _log_as_the_command_does():
    logs.configure_logging()


@pytest.fixture(scope="session")
def apache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kafka")
    compile_plugin("Policy", folder)
    settings = {"create.topic.policy.class.name": "Policy", "log.cleaner.backoff.ms": 200}
    with ApacheKafka(folder, settings, heap="512m", classes=folder) as kafka:
        yield kafka


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    if ON_APACHE:
        yield request.getfixturevalue("apache").address
    else:
        with embedded.broker(tmp_path_factory.mktemp("broker")) as address:
            yield address


@pytest.fixture
def site(broker, tmp_path):
    yield (site := Site(broker, tmp_path))
    site.close()
