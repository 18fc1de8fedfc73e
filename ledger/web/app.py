"""Puts the routes together, behind the guard."""

from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from litestar import Litestar, get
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
from ledger.store.log import Log
from ledger.web import api, pages, parameters, problems, sign_in
from ledger.web.access import PUBLIC, guard
from ledger.web.rendering import compile_templates

_STYLE = files("ledger.web").joinpath("templates/style.css").read_text("utf-8")
_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; img-src data:; form-action 'self';"
    " base-uri 'none'; frame-src 'self'; frame-ancestors 'self'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
_AS_TEXT = {
    Money: (r"^-?[0-9]+\.[0-9]{2}$", "Pesos"),
    Quantity: (r"^-?[0-9]+\.[0-9]{6}$", "MWh, a price or a percentage"),
    Interval: (None, "The end of an interval, in ISO 8601"),
}


@get(
    "/healthz",
    opt=PUBLIC,
    sync_to_thread=True,
    security=[{}],
    summary="200 while the store can be read",
)
def healthz(state: State) -> dict[str, str]:
    with Log.open(state.db, read_only=True):
        return {"status": "ok"}


@get("/style.css", opt=PUBLIC, media_type="text/css", include_in_schema=False)
async def style() -> str:
    return _STYLE


async def _add_headers(message: Message, scope: Scope) -> None:
    if message["type"] == "http.response.start":
        MutableScopeHeaders.from_message(message).update(_HEADERS)


class _FiguresAsText(OpenAPISchemaPlugin):
    @staticmethod
    def is_plugin_supported_type(value: Any) -> bool:
        return value in _AS_TEXT

    def to_openapi_schema(self, field_definition: FieldDefinition, schema_creator: Any) -> Schema:
        pattern, description = _AS_TEXT[field_definition.annotation]
        return Schema(type=OpenAPIType.STRING, pattern=pattern, description=description)


def create_app(db: str, tokens: Path | None = None) -> Litestar:
    """With no tokens every visitor is an auditor, so the caller must keep to loopback."""
    compile_templates()
    return Litestar(
        [pages.ROUTER, api.ROUTER, sign_in.ROUTER, healthz, style],
        state=State({"db": db, "tokens": tokens}),
        guards=[guard],
        dependencies={"reader": Provide(parameters.reader), "window": Provide(parameters.window)},
        exception_handlers={Exception: problems.respond},
        before_send=[_add_headers],
        type_encoders={Fixed: str, Interval: str},
        plugins=[_FiguresAsText()],
        logging_config=None,
        openapi_config=OpenAPIConfig(
            "wesm-ledger",
            version("wesm-ledger"),
            description="A read-only view of the settlement ledger. Amounts are decimal strings.",
            render_plugins=[JsonRenderPlugin()],  # the others load scripts from elsewhere
            components=Components(
                security_schemes={"token": SecurityScheme("http", scheme="bearer")}
            ),
            security=[{"token": []}],
        ),
    )
