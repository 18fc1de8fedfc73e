"""A proxy on loopback, for links that hang or drop."""

import socket
import threading
from contextlib import suppress

from consumers.embedded import HOST


class Link:
    def __init__(self, target):
        self._target, self._listener = target, socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"{HOST}:{self.port}"
        self._flowing, self._dropped, self._sockets = threading.Event(), False, set()
        self._flowing.set()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *error):
        self.drop()
        _close(self._listener)

    def hang(self):
        """Take connections and bytes, and pass nothing on until it is restored."""
        self._flowing.clear()

    def drop(self):
        """End every connection, and each new one, until it is restored."""
        self._dropped = True
        for each in list(self._sockets):
            _close(each)
        self._flowing.set()

    def restore(self):
        self._dropped = False
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=self._listener.accept()[:1], daemon=True
                ).start()

    def _serve(self, client):
        with client, suppress(OSError), socket.create_connection((HOST, self._target)) as server:
            self._sockets |= {client, server}
            if not self._dropped:
                (
                    back := threading.Thread(target=self._copy, args=(server, client), daemon=True)
                ).start()
                self._copy(client, server)
                back.join()
            self._sockets -= {client, server}

    def _copy(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(2**18)) and self._flowing.wait():
                sink.sendall(data)
        self._flowing.wait()
        _close(sink)


def _close(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
