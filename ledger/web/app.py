"""Assembles the Litestar application, with every route behind the authentication guard."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from litestar import Litestar, get, head
from litestar.datastructures import MutableScopeHeaders, State
from litestar.di import Provide
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, OpenAPIType, Schema, SecurityScheme
from litestar.plugins import OpenAPISchemaPlugin
from litestar.types import Message, Scope
from litestar.typing import FieldDefinition

from ledger.rules.calendar import Interval
from ledger.rules.money import Fixed, Money, Quantity
from ledger.service.administration import check_readable
from ledger.version import VERSION
from ledger.web import api, pages, review_pages, sign_in
from ledger.web.access import PUBLIC, authenticate
from ledger.web.errors import handle_error
from ledger.web.parameters import provide_paging, provide_reader
from ledger.web.rendering import compile_templates

_STYLESHEET = files("ledger.web").joinpath("templates/style.css").read_text("utf-8")
_SECURITY_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self';"
        " base-uri 'none'; frame-src 'self'; frame-ancestors 'self'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
# The pattern and the description of each type that JSON carries as a string.
_STRING_TYPES = {
    Money: (r"^-?[0-9]+\.[0-9]{2}$", "An amount in pesos"),
    Quantity: (r"^-?[0-9]+\.[0-9]{6}$", "MWh, a price or a percentage"),
    Interval: (None, "The end of an interval, in ISO 8601"),
}


@get(
    "/healthz",
    summary="Status 200 while the store can be read, and 503 otherwise",
    opt=PUBLIC,
    security=[{}],
    sync_to_thread=True,
)
def get_health(state: State) -> dict[str, str]:
    check_readable(state.db)
    return {"status": "ok"}


@head("/healthz", opt=PUBLIC, include_in_schema=False, sync_to_thread=True)
def probe_health(state: State) -> None:
    """Answer the load balancers that check health with HEAD."""
    check_readable(state.db)


@get("/style.css", opt=PUBLIC, media_type="text/css", include_in_schema=False)
async def get_stylesheet() -> str:
    return _STYLESHEET


async def _add_security_headers(message: Message, scope: Scope) -> None:
    """Add the headers to every response, including error responses."""
    if message["type"] == "http.response.start":
        MutableScopeHeaders.from_message(message).update(_SECURITY_HEADERS)


class _StringTypesPlugin(OpenAPISchemaPlugin):
    """Describes amounts, quantities and intervals as strings in the OpenAPI document."""

    @staticmethod
    def is_plugin_supported_type(value: Any) -> bool:
        return value in _STRING_TYPES

    def to_openapi_schema(self, field_definition: FieldDefinition, schema_creator: Any) -> Schema:
        pattern, description = _STRING_TYPES[field_definition.annotation]
        return Schema(type=OpenAPIType.STRING, pattern=pattern, description=description)


def create_app(db: str, tokens: Path | None = None) -> Litestar:
    """Build the application. Without tokens, every visitor is an auditor."""
    compile_templates()
    openapi_config = OpenAPIConfig(
        "wesm-ledger",
        VERSION,
        description="A read-only view of the settlement ledger. Amounts are decimal strings.",
        # The other renderers load scripts from third-party sites.
        render_plugins=[JsonRenderPlugin()],
        components=Components(security_schemes={"token": SecurityScheme("http", scheme="bearer")}),
        security=[{"token": []}],
    )
    return Litestar(
        [
            pages.ROUTER,
            review_pages.ROUTER,
            api.ROUTER,
            sign_in.ROUTER,
            get_health,
            probe_health,
            get_stylesheet,
        ],
        state=State({"db": db, "tokens": tokens}),
        guards=[authenticate],
        dependencies={"reader": Provide(provide_reader), "paging": Provide(provide_paging)},
        exception_handlers={Exception: handle_error},
        before_send=[_add_security_headers],
        type_encoders={Fixed: str, Interval: str},
        plugins=[_StringTypesPlugin()],
        logging_config=None,
        openapi_config=openapi_config,
    )
