"""Sends generated files to the browser."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import IO

from litestar.response import Stream

MEDIA_TYPES = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "beancount": "text/plain",
}
_CHUNK_BYTES = 2**20
_MAX_ID_IN_FILE_NAME = 60


def build_download(write: Callable[[IO[bytes]], None], name: str, extension: str) -> Stream:
    """Return a response that streams what `write` puts in a temporary file.

    The whole file is written first, so that a failure can still give an error response.
    """
    with ExitStack() as close_on_error:
        file = close_on_error.enter_context(TemporaryFile())
        write(file)
        close_on_error.pop_all()
    headers = {
        "content-disposition": f'attachment; filename="{name}.{extension}"',
        "content-length": str(file.tell()),
    }
    return Stream(_read_and_close(file), media_type=MEDIA_TYPES.get(extension), headers=headers)


def _read_and_close(file: IO[bytes]) -> Iterator[bytes]:
    """Yield a file's contents in chunks from its start, and then close it."""
    with file:
        file.seek(0)
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk


def make_header_safe(participant: str) -> str:
    """Shorten an id for a file name, and replace the characters that a header must not contain."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", participant)[:_MAX_ID_IN_FILE_NAME]
