"""Compresses with zstd. Each thread keeps its contexts, since they are slow to create."""

import threading

import zstandard

# This dictionary holds what the events of a small commit have in common, as MessagePack: names,
# empty columns, the headers of zstd's frames, and runs of numbers. It is part of the store's
# format, and must never change.
_FRAME = b"(\xb5/\xfd "
_ZEROS = b"\x94\x00\x01\xc2\x90"
_DICTIONARY = b"".join([
    bytes(range(256)),
    b"0123456789" * 4,
    b"\xa4line\x94\xadex_ante\xa9estimated\xaddelivered_kwh\x94",
    b"\xacreceived_kwh\x94\xa7minutes\x94\xa5payer" + _ZEROS,
    b"\xa5price\x94\xce\xa4loss\x94\xd2\xaacongestion" + _ZEROS,
    b"\xa7ex_ante\x94\xd3\x80\x00\x00\x00\x00\x00\x00\x00\x01\xc2\x90\xa4flag" + _ZEROS,
    b"\x84\xa5first\xce\xa5spans\x91\x94\xafwesm.metering/0\xa8metering",
    b"\xa7repeats\x80\xa6packed\xc4\xc5",
    b"\x83\xa5count\xa4keys\xc4" + _FRAME,
    b"\xa7columns\x85\xa3key\x94\x00\x01\xc2\x91\xc4" + _FRAME,
    b"\xa4slot\x94\x01\xc2\x90\xa7receipt\x94\xce\x01\xc2\x91\xc4\xa8revision" + _ZEROS,
    b"\xa3mwh\x94\xd2",
])  # fmt: skip


class _Contexts(threading.local):
    def __init__(self) -> None:
        """Create one thread's zstd contexts: a general pair, and a pair for small events."""
        dictionary = zstandard.ZstdCompressionDict(_DICTIONARY, zstandard.DICT_TYPE_RAWCONTENT)
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()
        # Entropy tables take longer to read than they are worth in a few hundred bytes.
        small = zstandard.ZstdCompressionParameters.from_level(
            3, source_size=512, min_match=3, write_content_size=True
        )
        self.small_compressor = zstandard.ZstdCompressor(
            dict_data=dictionary, compression_params=small
        )
        self.small_decompressor = zstandard.ZstdDecompressor(dictionary)


_contexts = _Contexts()


def compress(content: bytes) -> bytes:
    return _contexts.compressor.compress(content)


def decompress(packed: bytes | memoryview) -> bytes:
    return _contexts.decompressor.decompress(packed)


def open_frames(frames: bytes) -> zstandard.ZstdDecompressionReader:
    """Return a reader of the decompressed bytes of several zstd frames, end to end."""
    return _contexts.decompressor.stream_reader(frames, read_across_frames=True)


def compress_small(content: bytes) -> bytes:
    """Compress a small batch of messages or block of rows, with the store's dictionary."""
    return _contexts.small_compressor.compress(content)


def decompress_small(packed: bytes | memoryview) -> bytes:
    """Decompress what `compress_small` returned."""
    return _contexts.small_decompressor.decompress(packed)
