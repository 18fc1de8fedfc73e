"""Fills the templates. Everything is escaped, and the pages run no script."""

from collections.abc import Mapping
from functools import partial
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from litestar import MediaType, Response
from markupsafe import Markup

from ledger.messages.statement import totals
from ledger.rules.calendar import trading_dates
from ledger.rules.money import Fixed, Money, Quantity
from ledger.web.charts import Frame
from ledger.web.parameters import AnyRequest


def _grouped(number: Fixed | str | None) -> str:
    """An amount or an exact sum with thousands marked. The minus is the ASCII one, so that it can be pasted."""
    if number is None:
        return ""
    whole, _, decimals = str(number).partition(".")
    return f"{'-' * whole.startswith('-')}{abs(int(whole)):,}.{decimals}"


def _rounded(figure: Quantity | None, places: int) -> str:
    """For a summary or a chart. A bill shows every decimal."""
    return "" if figure is None else f"{figure.decimal:,.{places}f}"


def _with_commands(text: str) -> Markup:
    """Notices quote a command between backticks."""
    parts = text.split("`") if text.count("`") % 2 == 0 else [text]
    return Markup().join(
        Markup("<code>{}</code>").format(each) if n % 2 else each for n, each in enumerate(parts)
    )


def _url(kept: Mapping[str, object], path: str, /, **query: object) -> str:
    given = {name: value for name, value in {**kept, **query}.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


_TEMPLATES = Environment(
    loader=PackageLoader("ledger.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters |= {
    "pesos": _grouped,
    "commands": _with_commands,
    "rounded": _rounded,
    "words": lambda name: (name or "").replace("_", " ").capitalize(),
    "sentence": lambda text: text[:1].upper() + text[1:],
    "percent": lambda rate: f"{rate.decimal.normalize():f} %",
    "counted": lambda count, noun: f"{count:,} {noun}{'s' * (count != 1)}",
}
_TEMPLATES.globals |= {
    "trading_dates": trading_dates,
    "totals": totals,
    "total": Money.total,
    "Frame": Frame,
}


def compile_templates() -> None:
    """So that the first visitor does not wait for it."""
    for name in _TEMPLATES.list_templates(["html"]):
        _TEMPLATES.get_template(name)


def render(
    request: AnyRequest, template: str, status: int = 200, /, **context: object
) -> Response[str]:
    query = dict(request.query_params.items())
    as_of = query.get("as_of") if status == 200 else None
    page = _TEMPLATES.get_template(f"{template}.html").render(
        viewer=request.state.get("viewer"),
        has_tokens=bool(request.app.state.tokens),
        as_of=as_of,
        url=partial(_url, {"as_of": as_of}),  # a link that stays at the same moment
        here=partial(
            _url, query, request.scope["path"]
        ),  # this page, with some of its query changed
        **context,
    )
    return Response(page, status_code=status, media_type=MediaType.HTML)
