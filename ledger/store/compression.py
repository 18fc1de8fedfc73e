"""zstd with one context for each thread. Making a context takes longer than unpacking a small event."""

import threading

import zstandard


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(content: bytes) -> bytes:
    return _contexts.compressor.compress(content)


def decompress(packed: bytes | memoryview) -> bytes:
    return _contexts.decompressor.decompress(packed)
