"""The tables that people write. Their columns follow from the messages' own fields."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from msgspec import inspect

from ledger.errors import LedgerError
from ledger.files.layouts.fields import Field, Form, Layout
from ledger.messages import facts
from ledger.messages.codec import MAX_KWH, Period
from ledger.messages.facts import Fact
from ledger.messages.rows import (
    CONDITIONS,
    CONTRACTS,
    DISPATCH,
    METER_DATA,
    PRICES,
    ROW_KINDS,
    SCHEDULES,
    RowKind,
)
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import Money, Quantity

FACT_KINDS: dict[str, type[Fact]] = {
    "participants": facts.ParticipantRegistered,
    "resources": facts.ResourceRegistered,
    "meters": facts.MeterRegistered,
    "tax-status": facts.TaxStatusDeclared,
    "pool": facts.PoolOpened,
    "tbill": facts.TbillPublished,
    "settings": facts.SettingsChanged,
    "holidays": facts.HolidayDeclared,
    "interventions": facts.InterventionDeclared,
    "administered-prices": facts.AdministeredPriceSupplied,
    "surplus": facts.SurplusComputed,
    "claims-filed": facts.ClaimFiled,
    "claims-documented": facts.ClaimDocumented,
    "claims-decided": facts.ClaimDecided,
    "claims-approved": facts.CompensationApproved,
    "payments": facts.PaymentReceived,
    "deferrals": facts.DistributionDeferred,
    "releases": facts.DistributionReleased,
    "prior-surplus": facts.PriorSurplusDeclared,
    "lump-sums": facts.LumpSumReceived,
    "pass-ons": facts.PassOnReported,
    "approvals": facts.SettlementApproved,
    "retractions": facts.MessageRetracted,
}
INTERVAL_KINDS = {kind.name.replace("_", "-"): kind for kind in ROW_KINDS.values()}

# Other headers for a field: anywhere, or in one kind of table.
_ALIASES = {
    "resource": ("resource id", "resource name"),
    "participant": ("participant id",),
    "meter": ("meter id", "meter name", "sein", "seil"),
    "claim": ("claim id",),
    "region": ("region name",),
    "period": ("billing period",),
    "interval_end": ("interval", "interval ending", "time interval"),
    "minutes": (
        "interval minutes",
        "interval length",
        "duration",
        "duration (min)",
        "duration (minutes)",
    ),
    "delivered_kwh": ("kwh del", "kwh d", "kwh delivered"),
    "received_kwh": ("kwh rec", "kwh r", "kwh received"),
    "estimated": ("estimation flag", "estimate"),
    "seller": ("selling mtn",),
    "buyer": ("buyer mtn", "buying mtn"),
    "buyer_participant": ("billing id",),
    "reference": ("reference mtn", "reference node"),
    "contracts.mwh": ("bcq",),
    "price": ("lmp",),
    "loss": ("lmp loss",),
    "congestion": ("lmp congestion",),
    "flag": ("pricing flag",),
    "shares": ("share", "weight"),
    "reference_nodes": ("reference node",),
    "pool.balance": ("opening balance",),
    "tbill.effective": ("month", "date", "effective date"),
    "tbill.percent": ("rate", "rate percent per annum", "tbill rate"),
    "holidays.date": ("holiday date",),
    "interventions.regions": ("region",),
    "interventions.resources": ("resource",),
    "surplus.amount": ("surplus",),
    "claims-filed.resources": ("resource",),
    "claims-filed.date": ("filed",),
    "claims-documented.date": ("documented",),
    "claims-decided.date": ("decided",),
    "deferrals.period": ("deferred period",),
    "releases.date": ("released",),
    "approvals.by": ("approved by",),
}
_MARKS = {
    "tbill": ("percent", "rate (%)", "rate percent per annum", "tbill rate"),
    "settings": (*facts.SettingsChanged.__struct_fields__[1:],),
    "holidays": ("holiday date", "working"),
    "claims-documented": ("documented",),
    "deferrals": ("deferred period",),
    "releases": ("released",),
    "dispatch": DISPATCH.values,
    "tax-status": ("withholding_agent", "income_tax_holiday", "non_vatable", "zero_rated"),
}
# A mapping takes a row for each entry. These columns hold its keys.
_KEY_COLUMNS = {
    "past_surplus": "past_period",
    "reference_nodes": "reference_region",
    "lump-sums.lrcc": "member",
}
_ENERGY = (
    "",
    "energy",
    "quantity",
    "reading",
    "metered",
    "flow",
    "mq",
    "metered quantity",
    "value",
    "bcq",
)
# A meter's other channels: power, reactive energy, volts, amperes and the power factor.
_NOT_ENERGY = r"(kw|kvarh?|kvah?)(d|del|r|rec)|[vi][abc]n?|pf"
_ONE_OF = {CONTRACTS: ("buyer", "buyer_participant"), METER_DATA: (*METER_DATA.figures,)}
_REVISION = Field("revision", "whole")


def key_column(kind: str, field: str) -> str:
    return _KEY_COLUMNS.get(f"{kind}.{field}") or _KEY_COLUMNS.get(field, "participant")


def fields_of(fact: type[Fact]) -> Iterator[tuple[str, bool, inspect.Type]]:
    """Each field's name in a message, whether it is required, and its type when given."""
    info = inspect.type_info(fact)
    assert isinstance(info, inspect.StructType)
    for field in sorted(
        info.fields, key=lambda f: (f.name == "revision", not (f.required and f.name in fact.KEY))
    ):
        held = field.type
        if isinstance(held, inspect.UnionType):
            (held,) = (each for each in held.types if not isinstance(each, inspect.NoneType))
        yield field.encode_name, field.required, held


def _field(kind: str, name: str, form: Form, required: bool, **more: Any) -> Field:
    aliases = _ALIASES.get(f"{kind}.{name}") or _ALIASES.get(name, ())
    return Field(name, form, required, required, aliases, **more)


def _typed(kind: str, name: str, required: bool, held: inspect.Type) -> Field:
    def field(form: Form, **more: Any) -> Field:
        return _field(kind, name, form, required, **more)

    match held:
        case inspect.ListType():
            return replace(_typed(kind, name, required, held.item_type), many=True)
        case inspect.CustomType() if held.cls is Money:
            return field("money", unit="php")
        case inspect.CustomType() if held.cls is Quantity:
            if name.endswith("percent"):
                return field("percent", unit="percent", measures=(name.removesuffix("percent"),))
            if name in ("price", "cost_per_mwh"):
                return field(
                    "number", unit="price", measures=("cost", "cost per") * (name != "price")
                )
            energy = name.endswith("_mwh")
            return field("number", unit="mwh" * energy, measures=(name.removesuffix("mwh"),))
        case inspect.CustomType() | inspect.DateTimeType():
            assert isinstance(held, inspect.DateTimeType) or held.cls is Interval
            return field("time")
        case inspect.DateType():
            return field("date")
        case inspect.BoolType():
            return field("yes/no")
        case inspect.LiteralType() if isinstance(held.values[0], str):
            return field("choice", choices=held.values)
        case inspect.IntType() | inspect.LiteralType():
            return field("whole")
    assert isinstance(held, inspect.StrType)
    return field(
        "period" if held == inspect.type_info(Period) else "id" if held.min_length else "text"
    )


def _fact_layout(kind: str, fact: type[Fact]) -> Layout:
    columns: dict[str, Field] = {}
    for name, required, held in fields_of(fact):
        if isinstance(held, inspect.DictType):
            key = _typed(kind, key_column(kind, name), required, held.key_type)
            columns.setdefault(key.name, replace(key, filled=False))
            held = held.value_type
        # A fact may take several rows, and only what names it need stand on each.
        columns[name] = replace(
            _typed(kind, name, required, held), filled=required and name in fact.KEY
        )
    # Their columns are often found beside those of resources and participants.
    gives_way = kind in ("meters", "tax-status")
    one_of = _MARKS[kind] if kind == "tax-status" else ()
    return Layout(kind, (*columns.values(),), _MARKS.get(kind, ()), one_of, gives_way=gives_way)


def _interval_layout(title: str, kind: RowKind) -> Layout:
    def field(name: str, form: Form, **more: Any) -> Field:
        return _field(kind.name, name, form, name in kind.required, **more)

    def figure(name: str) -> Field:
        if kind is SCHEDULES:  # or nothing would tell it from readings
            return Field(
                "scheduled_mwh",
                "figure",
                True,
                True,
                unit="mwh",
                measures=("scheduled", "schedule"),
            )
        if kind is METER_DATA:
            return field(name, "figure", unit="kwh", measures=(name.removesuffix("_kwh"), name[:3]))
        if name == "mwh":
            return field(name, "figure", unit="mwh", measures=_ENERGY)
        return field(
            name, "figure", unit="price" if kind is PRICES else "mwh" if name == "asie" else "mw"
        )

    keys = [field(name, "id") for name in kind.key]
    if kind is CONDITIONS:
        keys[1] = field("condition", "choice", choices=CATEGORIES)
    columns = (
        *keys,
        field("interval_end", "time"),
        *map(figure, kind.figures),
        *(field(name, "choice", choices=choices) for name, choices in kind.choices.items()),
        *(field(name, "choice", choices=choices, many=True) for name, choices in kind.sets.items()),
        *(field(name, "estimate") for name in kind.booleans),
        *[field("minutes", "whole")] * kind.has_minutes,
        *(field(name, "id") for name in kind.more_ids),
        _REVISION,
    )
    unread = _NOT_ENERGY if kind is METER_DATA else ""
    return Layout(title, columns, _MARKS.get(title, ()), _ONE_OF.get(kind, ()), unread)


END_USERS = Layout(
    "consumption",
    (
        Field(
            "customer", "id", True, True, ("customer id", "account", "account number", "account no")
        ),
        Field("period", "period", True, True, ("billing period", "month")),
        Field(
            "kwh",
            "figure",
            True,
            True,
            unit="kwh",
            measures=("", "energy", "consumption"),
            limit=MAX_KWH,
        ),
    ),
)
CONSUMPTION = replace(
    END_USERS,
    fields=(*END_USERS.fields, Field("participant", "id"), Field("received", "date"), _REVISION),
)
FIGURES = Layout(
    "figures",
    (
        _field("figures", "participant", "id", True),
        Field("kind", "id", True, True),
        Field("amount", "money", True, True, unit="php"),
        Field("for_period", "period"),
        _field("figures", "claim", "id", False),
    ),
)
PAIRS = Layout(
    "pairs",
    (
        Field("seller", "id", True, True),
        Field("buyer", "id", True, True),
        Field("amount", "money", True, True, unit="php"),
        Field("tax_class", "choice", choices=("vatable", "zero_rated")),
        Field("vat", "money", unit="php"),
        Field("ewt", "money", unit="php"),
        Field("for_period", "period"),
        _field("pairs", "claim", "id", False),
    ),
)
LAYOUTS = {
    layout.kind: layout
    for layout in (
        *(_fact_layout(kind, fact) for kind, fact in FACT_KINDS.items()),
        *(_interval_layout(title, kind) for title, kind in INTERVAL_KINDS.items()),
        CONSUMPTION,
        FIGURES,
        PAIRS,
    )
}


_OTHER_NAMES = {
    "registrations": "resources",
    "lrcc": "surplus",
    "claims": "claims-filed",
    "t-bill": "tbill",
}


def layout_named(kind: str) -> Layout:
    kind = _OTHER_NAMES.get(kind.lower(), kind.lower().replace("_", "-"))
    if kind not in LAYOUTS:
        raise LedgerError(f"{kind!r:.60} is not a kind of table; give one of {', '.join(LAYOUTS)}")
    return LAYOUTS[kind]
