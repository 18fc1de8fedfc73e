"""Turns a text file, in any usual encoding and with any line ends, into blocks of UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO, NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.messages.codec import MAX_MESSAGE_BYTES

MAX_LINE_BYTES = MAX_MESSAGE_BYTES
ENCODING_HINT = "save the file as UTF-8, or name its encoding with --encoding"

_BLOCK_BYTES = 4 * 2**20
_MIN_BLOCK_BYTES = 2**16
# Without this limit, a block of empty lines would make millions of rows at once.
_MAX_BLOCK_LINES = 250_000
# UTF-16 with no byte-order mark is recognised by the zero bytes among this many at the start.
_UTF16_SAMPLE_BYTES = 200
_DOS_END_OF_FILE = b"\x1a"
# The mark of UTF-32 starts with the mark of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_MULTIBYTE_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_ACCENTED_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")


class LineBlock(NamedTuple):
    """Consecutive whole lines of a file, in UTF-8. Every line ends in LF or CRLF."""

    first_line: int
    line_count: int
    data: bytes

    def after_line(self, line: int) -> "LineBlock":
        """Return the part of the block that follows the line with this number."""
        skipped = line - self.first_line + 1
        return LineBlock(line + 1, self.line_count - skipped, self.data.split(b"\n", skipped)[-1])


def read_line_blocks(
    stream: IO[bytes], size: int, encoding: str | None, notify: Notify
) -> Iterator[LineBlock]:
    """Yield the lines of a file of `size` bytes, in blocks of bounded size.

    An encoding that the file itself shows overrides the given one. With neither, the file is read
    as UTF-8 or as Windows-1252, according to its first text that is not ASCII.
    """
    # Asking for a whole block allocates it, which takes longer than reading a small file.
    block_bytes = min(_BLOCK_BYTES, max(size + 1, _MIN_BLOCK_BYTES))
    pieces: Iterator[bytes] = iter(partial(stream.read, block_bytes), b"")
    head = next(pieces, b"")
    encoding = _detect_encoding(head) or encoding
    pieces = _cut_at_line_ends(_convert_to_utf8(chain([head], pieces), encoding or "utf-8"))
    if encoding is None:
        pieces = _convert_if_windows_1252(pieces, notify)
    first_line = 1
    for piece in pieces:
        if first_line == 1:
            piece = piece.removeprefix(codecs.BOM_UTF8)
        for line_count, data in _limit_line_count(piece):
            yield LineBlock(first_line, line_count, data)
            first_line += line_count


def _detect_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, show."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even_bytes = head[0:_UTF16_SAMPLE_BYTES:2]
    odd_bytes = head[1:_UTF16_SAMPLE_BYTES:2]
    if odd_bytes.count(0) > len(odd_bytes) / 2 > even_bytes.count(0):
        return "utf-16-le"
    if even_bytes.count(0) > len(even_bytes) / 2 > odd_bytes.count(0):
        return "utf-16-be"
    return None


def _convert_to_utf8(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Yield the pieces of a file as UTF-8.

    UTF-8 passes unchecked, so that whoever parses an invalid byte can name its line.
    """
    try:
        # Unlike `codecs.lookup`, this also refuses codecs that are not for text, such as `hex`.
        "".encode(encoding)
        codec = codecs.lookup(encoding).name
        decoder = codecs.getincrementaldecoder(codec)()
        for piece in pieces:
            yield piece if codec == "utf-8" else decoder.decode(piece).encode()
        decoder.decode(b"", final=True)
    except LookupError:
        problem = Diagnostic(
            "unknown_encoding",
            f"there is no text encoding named {encoding}",
            hint="give --encoding a name such as cp1252, cp850 or utf-16",
            values={"encoding": encoding},
        )
        raise LedgerError(problem) from None
    except UnicodeError:
        problem = Diagnostic(
            "wrong_encoding",
            f"the file is not valid {encoding} text",
            hint=ENCODING_HINT,
            values={"encoding": encoding},
        )
        raise LedgerError(problem) from None


def _convert_if_windows_1252(pieces: Iterator[bytes], notify: Notify) -> Iterator[bytes]:
    """Convert from Windows-1252, unless the first piece that is not ASCII looks like UTF-8."""
    is_windows_1252 = False
    for piece in pieces:
        if piece.isascii():
            yield piece
        elif not _UTF8_MULTIBYTE_CHARACTER.search(piece):
            text = piece.decode("cp1252", "surrogateescape")
            if not is_windows_1252:
                notify(_describe_guessed_encoding(text))
            is_windows_1252 = True
            yield text.encode(errors="surrogateescape")
        elif is_windows_1252:
            message = "the file mixes Windows-1252 with UTF-8"
            raise LedgerError(Diagnostic("mixed_encodings", message, hint=ENCODING_HINT))
        else:
            yield piece
            yield from pieces


def _describe_guessed_encoding(text: str) -> Diagnostic:
    match = _ACCENTED_WORD.search(text)
    word = match[0] if match else ""
    return Diagnostic(
        "encoding_guessed",
        "the file is not UTF-8, so it was read as Windows-1252",
        hint=f"if {word!r} is misspelt, name the file's encoding with --encoding",
        values={"encoding": "cp1252"},
    )


def _cut_at_line_ends(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Regroup bytes so that each piece ends with a line end. A lone CR becomes LF."""
    unfinished_line = b""
    pending_return = b""
    for piece in pieces:
        piece = pending_return + piece
        # A CR at the end of a piece waits for the next, which may start with its LF.
        pending_return = b"\r" if piece.endswith(b"\r") else b""
        piece = piece.removesuffix(pending_return)
        if b"\r" in piece and _has_lone_carriage_return(piece):
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if end:
            yield unfinished_line + piece[:end]
            unfinished_line = b""
        unfinished_line += piece[end:]
        if len(unfinished_line) > MAX_LINE_BYTES:
            problem = Diagnostic(
                "line_too_long",
                f"a line is longer than {MAX_LINE_BYTES // 2**20} MiB",
                hint="put each row or message on a line of its own",
                values={"limit": MAX_LINE_BYTES},
            )
            raise LedgerError(problem)
    if last_line := unfinished_line.rstrip(_DOS_END_OF_FILE):
        yield last_line + b"\n"


def _has_lone_carriage_return(piece: bytes) -> bool:
    """Return whether any CR is not followed by LF."""
    codes = np.frombuffer(piece, np.uint8)
    is_lone = codes[:-1] == ord("\r")
    is_lone &= codes[1:] != ord("\n")
    return bool(is_lone.any()) or piece.endswith(b"\r")


def _limit_line_count(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Halve whole lines until no part has too many, and yield each part's line count and bytes."""
    line_count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    if line_count <= _MAX_BLOCK_LINES:
        yield line_count, data
        return
    last_end_in_first_half = data.rfind(b"\n", 0, len(data) // 2) + 1
    middle = last_end_in_first_half or data.find(b"\n") + 1
    yield from _limit_line_count(data[:middle])
    yield from _limit_line_count(data[middle:])
