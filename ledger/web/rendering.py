"""Fills the Jinja templates. Every value is escaped, and the pages run no script."""

from collections.abc import Mapping
from functools import partial
from http import HTTPStatus
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from litestar import MediaType, Response
from markupsafe import Markup

from ledger.clock import manila_today
from ledger.diagnostics import plural
from ledger.messages.statement import sum_accruals, totals
from ledger.rules.calendar import shift, trading_dates
from ledger.rules.money import Fixed, Money, Quantity
from ledger.web.charts import ChartLayout, HistoryChart
from ledger.web.parameters import AnyRequest


def _format_amount(number: Fixed | str | None) -> str:
    """Add thousands separators to a decimal. The minus sign is ASCII, so that it can be pasted."""
    if number is None:
        return ""
    whole, _, decimals = str(number).partition(".")
    sign = "-" if whole.startswith("-") else ""
    return f"{sign}{abs(int(whole)):,}.{decimals}"


def _format_rounded(figure: Quantity | None, places: int) -> str:
    """Round a figure for a summary or a chart. None gives an empty string."""
    return "" if figure is None else f"{figure.decimal:,.{places}f}"


def _format_percent(rate: Quantity) -> str:
    """Write a percentage without trailing zeros, such as "12 %"."""
    return f"{rate.decimal.normalize():f} %"


def _format_label(name: str | None) -> str:
    """Turn a name such as `line_rental` into a label such as "Line rental"."""
    return (name or "").replace("_", " ").capitalize()


def _capitalize_first(text: str) -> str:
    """Make the first letter a capital, and leave the others, which may be ids, as they are."""
    return text[:1].upper() + text[1:]


def _mark_up_code(text: str) -> Markup:
    """Escape a text for HTML, and show what is between pairs of backticks as code."""
    has_unpaired_backtick = text.count("`") % 2 == 1
    if has_unpaired_backtick:
        return Markup.escape(text)
    html = Markup()
    for index, part in enumerate(text.split("`")):
        is_code = index % 2 == 1
        html += Markup("<code>{}</code>").format(part) if is_code else part
    return html


def _build_url(base_query: Mapping[str, object], path: str, /, **changes: object) -> str:
    """Return a link whose query is `base_query` with some changes. Empty values are omitted."""
    query = {name: value for name, value in {**base_query, **changes}.items() if value}
    return f"{path}?{urlencode(query)}" if query else path


_TEMPLATES = Environment(
    loader=PackageLoader("ledger.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters |= {
    "pesos": _format_amount,
    "rounded": _format_rounded,
    "percent": _format_percent,
    "label": _format_label,
    "sentence": _capitalize_first,
    "with_code": _mark_up_code,
    "plural": plural,
}
_TEMPLATES.globals |= {
    "trading_dates": trading_dates,
    "sum_accruals": sum_accruals,
    "totals": totals,
    "total": Money.total,
    "shift": shift,
    "today": manila_today,
    "ChartLayout": ChartLayout,
    "HistoryChart": HistoryChart,
}


def compile_templates() -> None:
    """Compile every template now, so that the first visitor does not wait for it."""
    for name in _TEMPLATES.list_templates(["html"]):
        _TEMPLATES.get_template(name)


def render(
    request: AnyRequest, template: str, status: int = HTTPStatus.OK, /, **context: object
) -> Response[str]:
    """Return a page. Its template also gets the viewer and two functions that make links.

    `url(path)` links to another page at the same `as_of`. `here(name=value)` links to the same
    page with part of its query changed. `can_act` says whether to show an officer's forms.
    """
    query = dict(request.query_params.items())
    # An error page drops `as_of`, because that may be what was wrong.
    as_of = query.get("as_of") if status == HTTPStatus.OK else None
    viewer = request.state.get("viewer")
    page = _TEMPLATES.get_template(f"{template}.html").render(
        viewer=viewer,
        can_act=bool(viewer and viewer.officer and not as_of),
        has_tokens=bool(request.app.state.tokens),
        as_of=as_of,
        url=partial(_build_url, {"as_of": as_of}),
        here=partial(_build_url, query, request.scope["path"]),
        **context,
    )
    return Response(page, status_code=status, media_type=MediaType.HTML)
