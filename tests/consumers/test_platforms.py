"""The service without what Windows lacks, and under the certificate checks of Python 3.13."""

import asyncio
import socket
import ssl
import subprocess
import sys
from uuid import uuid4

from faststream.security import BaseSecurity

from consumers import doctor
from consumers.app import reserve_worker_name
from consumers.embedded import HOST
from consumers.kafka.authentication import KafkaAuthentication
from consumers.kafka.settings import KafkaSettings
from tests.consumers.certificates import issue_certificate
from tests.consumers.outside import PATIENCE, eventually, logged
from tests.support import case, codes

AS_ON_WINDOWS = """
import asyncio, os, sys

def not_implemented(*arguments):
    raise NotImplementedError

sys.modules["fcntl"] = None
del os.getuid
asyncio.SelectorEventLoop.add_signal_handler = not_implemented
from consumers.cli import main
main()
"""


def test_a_worker_runs_and_stops_without_fcntl_user_ids_or_loop_signal_handlers(site, sqlite):
    site.publish(*case("pool")[0][:8])
    command = [sys.executable, "-c", AS_ON_WINDOWS, "run", "--db", sqlite, *site.flags]
    log = site.folder / "worker.log"
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as worker:
        try:
            eventually(lambda: worker.poll() or logged(log.read_text(), "events.published"))
        finally:
            worker.terminate()
        assert worker.wait(PATIENCE) == 0, log.read_text()
    assert logged(log.read_text(), "stopped")


def test_workers_on_one_host_get_different_names_and_a_restart_gets_its_name_back():
    group, host = uuid4().hex, socket.gethostname()
    with reserve_worker_name(group) as first, reserve_worker_name(group) as second:
        assert (first, second) == (f"{host}-1", f"{host}-2")
    with reserve_worker_name(group) as restarted:
        assert restarted == first


async def test_a_ca_certificate_without_key_usage_is_named_as_the_cause(tmp_path):
    authority = issue_certificate(tmp_path, "authority", is_authority=True)
    broker = issue_certificate(tmp_path, "broker", issuer=authority)
    server_tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server_tls.load_cert_chain(broker.file_with_key)
    client_tls = ssl.create_default_context(cafile=authority.file)
    # This is the default from Python 3.13.
    client_tls.verify_flags |= ssl.VERIFY_X509_STRICT
    async with await asyncio.start_server(print, HOST, 0, ssl=server_tls) as server:
        address = f"{HOST}:{server.sockets[0].getsockname()[1]}"
        kafka = KafkaSettings(address, authentication=KafkaAuthentication(BaseSecurity(client_tls)))
        assert codes(await doctor.check_addresses(kafka)) == ["ca_lacks_key_usage"]
