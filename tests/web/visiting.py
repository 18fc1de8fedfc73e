"""Ways to visit the site: in this process, by following its links, and through the real command."""

import html
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from threading import Thread

import uvicorn
from litestar.testing import TestClient

from ledger.web.app import create_app

_idle = []


@contextmanager
def _app(db, tokens):
    """Building the routes takes longer than most tests, so an idle application is given another
    store.
    """
    app = _idle.pop() if _idle else create_app(db, tokens)
    app.state.db, app.state.tokens = db, tokens
    yield app
    _idle.append(app)


@contextmanager
def client_of(db, tokens=None):
    with _app(db, tokens) as app, TestClient(app, base_url="http://127.0.0.1") as client:
        yield client


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def words(response):
    """A page's text as it is read, with one space between cells."""
    assert response.status_code == 200, response.text[-600:]
    text = re.sub(r"<[^>]*>", " ", re.sub(r"</?(b|code)>", "", response.text))
    return " ".join(html.unescape(text).split())


def crawl(client, headers=None, skip="$^"):
    """What following links leads to, by URL, but for the past and nine events in ten."""
    found, waiting = {}, ["/"]
    while waiting:
        if (url := waiting.pop()) not in found:
            found[url] = response = client.get(url, headers=headers)
            if response.headers["content-type"].startswith("text/html"):
                links = map(html.unescape, re.findall(r'href="(/[^"#]*)', response.text))
                waiting += [
                    link
                    for link in links
                    if not re.search(rf"as_of=|/events/\d*[1-9]$|{skip}", link)
                ]
    return found


@contextmanager
def listening(db, tokens=None):
    """The application on a free port, in this process. Gives its address."""
    with _app(db, tokens) as app, socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (thread := Thread(target=server.run, args=([listener],))).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def serving(*arguments, **options):
    """Run `wesm-ledger serve` on a free port. Gives its address, and its process."""
    command = [Path(sys.executable).parent / "wesm-ledger", *arguments, "--port", "0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as server:
        try:
            said = server.stdout.readline()
            assert said.startswith("Serving on "), said
            yield re.search(r"http://\S+(?=/ )", said)[0], server
        finally:
            server.terminate()
