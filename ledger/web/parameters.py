"""The parameters that a request may have, and the dependencies that handlers receive.

Ids are sent in the query and never in the path, because an id may contain a slash or be `..`.
"""

from collections.abc import AsyncIterator
from datetime import date
from typing import Annotated, Any, TypeAlias

from litestar import Request
from litestar.di import NamedDependency
from litestar.params import PathParameter, QueryParameter, SkipValidation

from ledger.messages.codec import MAX_ID
from ledger.rules.calendar import PERIOD
from ledger.service.store import Store
from ledger.service.views.paging import DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE, PageRequest
from ledger.service.views.view import LedgerView
from ledger.web.reader import Reader

AnyRequest: TypeAlias = Request[Any, Any, Any]

_MAX_INT32 = 2**31 - 1
_MAX_AS_OF_LENGTH = 60
_NO_CONTROL_CHARACTERS = r"^[^\x00-\x1f\x7f]*$"
# `$` also matches before a final newline, which the lookahead excludes.
_PERIOD_PATTERN = rf"^{PERIOD}$(?!\n)"
_ID_PARAMETER = QueryParameter(min_length=1, max_length=MAX_ID, pattern=_NO_CONTROL_CHARACTERS)

Period = Annotated[
    str, PathParameter(pattern=_PERIOD_PATTERN, description="A billing period, such as 2026-06.")
]
ForPeriod = Annotated[
    str | None,
    QueryParameter(pattern=_PERIOD_PATTERN, description="The period that a line belongs to."),
]
TradingDate = Annotated[
    date | None, QueryParameter(description="Show the intervals of this trading date.")
]
Id = Annotated[str, _ID_PARAMETER]
OptionalId = Annotated[str | None, _ID_PARAMETER]
IssueNumber = Annotated[
    int | None,
    QueryParameter(
        ge=1, le=_MAX_INT32, description="The issue of the documents. The default is the latest."
    ),
]
Search = Annotated[
    str, QueryParameter(max_length=MAX_ID, description="Keep only the ids that contain this text.")
]
Offset = Annotated[
    int, QueryParameter(ge=0, le=_MAX_INT32, description="The number of items to skip.")
]
Limit = Annotated[
    int, QueryParameter(ge=1, le=MAX_PAGE_SIZE, description="The most items to return.")
]
AsOf = Annotated[
    str | None,
    QueryParameter(
        max_length=_MAX_AS_OF_LENGTH, description="Use the log as it was at this position or time."
    ),
]
ReaderDependency = NamedDependency[SkipValidation[Reader]]
PagingDependency = NamedDependency[SkipValidation[PageRequest]]


async def provide_reader(request: AnyRequest, as_of: AsOf = None) -> AsyncIterator[Reader]:
    """Give each request its own connection to the store, so that no request waits for another."""
    with Store(request.app.state.db) as store:
        yield Reader(LedgerView(store, as_of or None), request.state.viewer)


async def provide_paging(offset: Offset = 0, limit: Limit = DEFAULT_PAGE_SIZE) -> PageRequest:
    return PageRequest(offset, limit)
