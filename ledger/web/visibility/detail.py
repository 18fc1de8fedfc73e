"""A statement's interval detail, as one viewer may see it."""

from typing import IO

from ledger.service.views import detail
from ledger.service.views.detail import DetailQuery
from ledger.web.reader import Reader
from ledger.web.visibility.statements import get_statement


def write_detail(reader: Reader, query: DetailQuery, file: IO[bytes]) -> None:
    """Write the selected rows. A participant gets only its own and those that are billed to it."""
    # This raises the error for a hidden or unknown participant.
    get_statement(reader, query.period, query.participant)
    detail.write_detail(reader.view, query, file, reader.viewer.participant)
