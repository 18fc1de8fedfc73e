"""What a request may say, and the objects that handlers get from it.

Ids travel in the query and never in the path, since one may hold a slash or be `..`.
"""

from collections.abc import AsyncIterator
from typing import Annotated, Any, TypeAlias

from litestar import Request
from litestar.di import NamedDependency
from litestar.params import PathParameter, QueryParameter, SkipValidation

from ledger.messages.codec import MAX_ID
from ledger.rules.calendar import PERIOD
from ledger.web.paging import MOST_ITEMS, Window
from ledger.web.reader import Reader

AnyRequest: TypeAlias = Request[Any, Any, Any]
_ID: dict[str, Any] = {"min_length": 1, "max_length": MAX_ID, "pattern": r"^[^\x00-\x1f\x7f]*$"}
_PERIOD = rf"^{PERIOD}$(?!\n)"

Period = Annotated[
    str, PathParameter(pattern=_PERIOD, description="A billing period, such as 2026-06.")
]
ForPeriod = Annotated[str | None, QueryParameter(pattern=_PERIOD)]
Id = Annotated[str, QueryParameter(**_ID)]
OptionalId = Annotated[str | None, QueryParameter(**_ID)]
IssueNumber = Annotated[
    int | None, QueryParameter(ge=1, le=2**31 - 1, description="By default, the latest.")
]
Search = Annotated[str, QueryParameter(max_length=MAX_ID, description="A part of an id.")]
Offset = Annotated[int, QueryParameter(ge=0, le=2**31 - 1)]
Reading = NamedDependency[SkipValidation[Reader]]
Paged = NamedDependency[SkipValidation[Window]]


async def reader(
    request: AnyRequest,
    as_of: Annotated[
        str | None,
        QueryParameter(
            max_length=60, description="A position or a time: use the log as it stood then."
        ),
    ] = None,
) -> AsyncIterator[Reader]:
    with Reader(request.app.state.db, request.state.viewer, as_of or None) as opened:
        yield opened


async def window(
    offset: Offset = 0, limit: Annotated[int, QueryParameter(ge=1, le=MOST_ITEMS)] = 100
) -> Window:
    return Window(offset, limit)
