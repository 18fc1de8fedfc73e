"""Turns a text file of any usual encoding and line ends into blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ledger.errors import LedgerError
from ledger.files.options import Notify
from ledger.messages.codec import MAX_MESSAGE_BYTES

MAX_LINE = MAX_MESSAGE_BYTES
_BLOCK = 4 * 2**20
_BLOCK_LINES = 250_000  # or a block of empty lines would make millions of rows at once
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_ACCENTED_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")


class Block(NamedTuple):
    line: int  # of its first line
    lines: int
    data: bytes  # every line ends in LF or CRLF


def blocks(stream: IO[bytes], encoding: str | None, notify: Notify) -> Iterator[Block]:
    """A file that mixes UTF-8 with another encoding keeps its bytes, so that the bad line can be named."""
    head = stream.read(_BLOCK)
    encoding = _marked(head) or encoding
    guessing, legacy, line = encoding is None, False, 1
    for data in _whole_lines(_recoded(head, stream, encoding)):
        if line == 1:
            data = data.removeprefix(codecs.BOM_UTF8)
        if guessing and not data.isascii():
            if _UTF8_LETTER.search(data):
                if legacy:
                    raise LedgerError(
                        "it mixes Windows-1252 with UTF-8; save it as UTF-8, or give --encoding"
                    )
                guessing = False
            else:
                text = data.decode("cp1252", "surrogateescape")
                if not legacy and (word := _ACCENTED_WORD.search(text)):
                    notify(f"read as Windows-1252; if {word[0]!r} is misspelt, give --encoding")
                data, legacy = text.encode(errors="surrogateescape"), True
        for lines, part in _bounded(data):
            yield Block(line, lines, part)
            line += lines


def _marked(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _recoded(data: bytes, stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    try:
        "".encode(encoding or "utf-8")  # unlike `lookup`, this refuses codecs that are not for text
        name = codecs.lookup(encoding or "utf-8").name
        decoder = codecs.getincrementaldecoder(name)()
        while data:
            yield data if name == "utf-8" else decoder.decode(data).encode()
            data = stream.read(_BLOCK)
        decoder.decode(b"", final=True)
    except LookupError:
        raise LedgerError(f"--encoding {encoding} is not known; give one such as cp1252") from None
    except UnicodeError:
        raise LedgerError(
            f"it is not whole {encoding} text; save it as UTF-8, or give --encoding"
        ) from None


def _whole_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest = held = b""
    for piece in pieces:
        piece = held + piece
        held = b"\r" * piece.endswith(b"\r")  # a CRLF may straddle two pieces
        piece = piece.removesuffix(held)
        if b"\r" in piece and _has_bare_return(piece):
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if end:
            yield rest + piece[:end]
        rest = piece[end:] if end else rest + piece
        if len(rest) > MAX_LINE:
            raise LedgerError(
                f"a line is over {MAX_LINE // 2**20} MiB; give one row or message a line"
            )
    if rest := rest.rstrip(b"\x1a"):  # DOS ends a file with this
        yield rest + b"\n"


def _has_bare_return(piece: bytes) -> bool:
    codes = np.frombuffer(piece, np.uint8)
    following = codes.take(np.flatnonzero(codes == ord("\r")) + 1, mode="clip")
    return bool((following != ord("\n")).any())


def _bounded(data: bytes) -> Iterator[tuple[int, bytes]]:
    lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    if lines <= _BLOCK_LINES:
        yield lines, data
        return
    middle = data.rfind(b"\n", 0, len(data) // 2) + 1 or data.find(b"\n") + 1
    yield from _bounded(data[:middle])
    yield from _bounded(data[middle:])
