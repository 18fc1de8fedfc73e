"""The layouts of the tables that people write. Their fields follow from those of the messages."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from msgspec import inspect

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.layouts.fields import Field, Form, Layout
from ledger.messages import facts
from ledger.messages.codec import MAX_KWH, Period
from ledger.messages.facts import Fact
from ledger.messages.rows import (
    CONDITIONS,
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
    "issuer": facts.IssuerDeclared,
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
    "acceptances": facts.FindingAccepted,
    "approvals": facts.SettlementApproved,
    "retractions": facts.MessageRetracted,
}
INTERVAL_KINDS = {kind.name.replace("_", "-"): kind for kind in ROW_KINDS.values()}
_OTHER_KIND_NAMES = {
    "registrations": "resources",
    "lrcc": "surplus",
    "claims": "claims-filed",
    "t-bill": "tbill",
}

# Other headers for a field: as `field` in every kind of table, or as `kind.field` in one.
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
    # The headings of these two flags on the ledger's own bills.
    "withholding_agent": ("wht agent",),
    "income_tax_holiday": ("ith",),
    "issuer.name": ("issuer", "issuer name"),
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
_TAX_FLAGS = ("withholding_agent", "income_tax_holiday", "non_vatable", "zero_rated")
_DISTINCTIVE_HEADERS = {
    "issuer": ("issuer", "issuer name", "payment_instructions"),
    "tbill": ("percent", "rate (%)", "rate percent per annum", "tbill rate"),
    "settings": facts.SettingsChanged.__struct_fields__[1:],
    "holidays": ("holiday date", "working"),
    "claims-documented": ("documented",),
    "deferrals": ("deferred period",),
    "releases": ("released",),
    "dispatch": DISPATCH.values,
    "tax-status": (*_TAX_FLAGS, *_ALIASES["withholding_agent"], *_ALIASES["income_tax_holiday"]),
}
_ONE_OF = {
    "tax-status": _TAX_FLAGS,
    "contracts": ("buyer", "buyer_participant"),
    "meter-data": tuple(METER_DATA.figures),
}
# The columns of these kinds are often found beside those of resources and participants.
_FALLBACK_KINDS = ("meters", "tax-status", "issuer")
# A fact's mapping takes a row for each entry. Its keys are in `participant`, or in these columns.
_KEY_COLUMNS = {
    "past_surplus": "past_period",
    "reference_nodes": "reference_region",
    "lump-sums.lrcc": "member",
}
_ENERGY_MEASURES = (
    *("", "energy", "quantity", "reading", "metered", "flow"),
    *("mq", "metered quantity", "value", "bcq"),
)
# A meter's other columns: power, reactive energy, volts, amperes and the power factor.
_OTHER_METER_COLUMNS = r"(kw|kvarh?|kvah?)(d|del|r|rec)|[vi][abc]n?|pf"
_REVISION = Field("revision", "whole")


class FactField(NamedTuple):
    """A field of a fact: its name in a message, and its type when it is given."""

    name: str
    required: bool
    type: inspect.Type

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.type, inspect.DictType)


def fields_of(fact: type[Fact]) -> Iterator[FactField]:
    """Yield a fact's fields, with those of its key first and `revision` last."""

    def rank(field: inspect.Field) -> tuple[bool, bool]:
        is_key = field.required and field.name in fact.KEY
        return field.name == "revision", not is_key

    struct = inspect.type_info(fact)
    assert isinstance(struct, inspect.StructType)
    for field in sorted(struct.fields, key=rank):
        field_type = field.type
        if isinstance(field_type, inspect.UnionType):
            members = field_type.types
            (field_type,) = (
                member for member in members if not isinstance(member, inspect.NoneType)
            )
        yield FactField(field.encode_name, field.required, field_type)


def key_column(kind: str, field: str) -> str:
    """Return the column that holds the keys of a fact's mapping, such as the LRCC by member."""
    return _KEY_COLUMNS.get(f"{kind}.{field}") or _KEY_COLUMNS.get(field, "participant")


def _new_field(kind: str, name: str, form: Form, required: bool = False) -> Field:
    """Return a field with its aliases. A required one must be filled in every row."""
    aliases = _ALIASES.get(f"{kind}.{name}") or _ALIASES.get(name, ())
    return Field(name, form, required=required, filled=required, aliases=aliases)


def _build_fact_field(kind: str, name: str, required: bool, field_type: inspect.Type) -> Field:
    """Return the table's field for a fact's field that has a single value or a list of them."""
    if isinstance(field_type, inspect.ListType):
        return replace(_build_fact_field(kind, name, required, field_type.item_type), many=True)
    field = _new_field(kind, name, _form_of(field_type), required)
    if field.form == "choice":
        assert isinstance(field_type, inspect.LiteralType)
        return replace(field, choices=tuple(map(str, field_type.values)))
    if field.form == "money":
        return replace(field, unit="php")
    return _with_unit_from_name(field) if field.form == "number" else field


def _form_of(field_type: inspect.Type) -> Form:
    """Return how cells are parsed for a type that a message's field has."""
    match field_type:
        case inspect.CustomType():
            forms: dict[type, Form] = {Money: "money", Quantity: "number", Interval: "time"}
            return forms[field_type.cls]
        case inspect.DateTimeType():
            return "time"
        case inspect.DateType():
            return "date"
        case inspect.BoolType():
            return "yes/no"
        case inspect.LiteralType() if isinstance(field_type.values[0], str):
            return "choice"
        case inspect.IntType() | inspect.LiteralType():
            return "whole"
    assert isinstance(field_type, inspect.StrType)
    if field_type == inspect.type_info(Period):
        return "period"
    return "id" if field_type.min_length else "text"


def _with_unit_from_name(field: Field) -> Field:
    """Give a fact's decimal field the unit that its name implies, such as MWh for `energy_mwh`."""
    name = field.name
    if name.endswith("percent"):
        measures = (name.removesuffix("percent"),)
        return replace(field, form="percent", unit="percent", measures=measures)
    if name == "price":
        return replace(field, unit="price")
    if name == "cost_per_mwh":
        return replace(field, unit="price", measures=("cost", "cost per"))
    if name.endswith("_mwh"):
        return replace(field, unit="mwh", measures=(name.removesuffix("mwh"),))
    return field


def _build_fact_layout(kind: str, fact: type[Fact]) -> Layout:
    """Return the layout of a table of facts. A mapping has a column of keys and one of values."""
    fields: dict[str, Field] = {}
    for name, required, field_type in fields_of(fact):
        value_type = field_type
        if isinstance(field_type, inspect.DictType):
            keys_name = key_column(kind, name)
            mapping_keys = _build_fact_field(kind, keys_name, required, field_type.key_type)
            fields.setdefault(mapping_keys.name, replace(mapping_keys, filled=False))
            value_type = field_type.value_type
        field = _build_fact_field(kind, name, required, value_type)
        # A fact may take several rows. Only the fields that identify it are repeated in each.
        is_needed_in_every_row = required and name in fact.KEY
        fields[name] = replace(field, filled=is_needed_in_every_row)
    return Layout(
        kind,
        tuple(fields.values()),
        distinctive_headers=_DISTINCTIVE_HEADERS.get(kind, ()),
        one_of=_ONE_OF.get(kind, ()),
        is_fallback=kind in _FALLBACK_KINDS,
    )


def _build_figure_field(kind: RowKind, name: str) -> Field:
    """Return the field for one of an interval row's figures, with its unit."""
    field = _new_field(kind.name, name, "figure", name in kind.required)
    if kind is SCHEDULES:
        # Under the name `mwh`, nothing would tell schedules from readings.
        return replace(field, name="scheduled_mwh", unit="mwh", measures=("scheduled", "schedule"))
    if kind is METER_DATA:
        channel = name.removesuffix("_kwh")
        return replace(field, unit="kwh", measures=(channel, channel[:3]))
    if name == "mwh":
        return replace(field, unit="mwh", measures=_ENERGY_MEASURES)
    if kind is PRICES:
        return replace(field, unit="price")
    return replace(field, unit="mwh" if name == "asie" else "mw")


def _build_interval_layout(table_kind: str, kind: RowKind) -> Layout:
    """Return the layout of a table that has a row for each key and interval."""

    def new_field(name: str, form: Form, choices: tuple[str, ...] = ()) -> Field:
        return replace(_new_field(kind.name, name, form, name in kind.required), choices=choices)

    fields = [new_field(name, "id") for name in kind.key]
    if kind is CONDITIONS:
        fields[1] = new_field("condition", "choice", CATEGORIES)
    fields.append(new_field("interval_end", "time"))
    fields += [_build_figure_field(kind, name) for name in kind.figures]
    fields += [new_field(name, "choice", choices) for name, choices in kind.choices.items()]
    for name, choices in kind.sets.items():
        fields.append(replace(new_field(name, "choice", choices), many=True))
    fields += [new_field(name, "estimate") for name in kind.booleans]
    if kind.has_minutes:
        fields.append(new_field("minutes", "whole"))
    fields += [new_field(name, "id") for name in kind.more_ids]
    return Layout(
        table_kind,
        (*fields, _REVISION),
        distinctive_headers=_DISTINCTIVE_HEADERS.get(table_kind, ()),
        one_of=_ONE_OF.get(table_kind, ()),
        ignored=_OTHER_METER_COLUMNS if kind is METER_DATA else "",
    )


def _required(name: str, form: Form, *aliases: str, unit: str = "") -> Field:
    return Field(name, form, required=True, filled=True, aliases=aliases, unit=unit)


_CUSTOMER = _required("customer", "id", "customer id", "account", "account number", "account no")
_CUSTOMER_KWH = _required("kwh", "figure", unit="kwh")

# What `redistribute` reads. A table for `import` may also say which lump sum it belongs to.
END_USERS = Layout(
    "consumption",
    (
        replace(_CUSTOMER, mostly_distinct=True),
        _required("period", "period", "billing period", "month"),
        replace(_CUSTOMER_KWH, measures=("", "energy", "consumption"), limit=MAX_KWH),
    ),
)
CONSUMPTION = replace(
    END_USERS,
    fields=(*END_USERS.fields, Field("participant", "id"), Field("received", "date"), _REVISION),
)
# The two tables that `reconcile` reads.
FIGURES = Layout(
    "figures",
    (
        _new_field("figures", "participant", "id", required=True),
        _required("kind", "id"),
        _required("amount", "money", unit="php"),
        Field("for_period", "period"),
        _new_field("figures", "claim", "id"),
    ),
)
PAIRS = Layout(
    "pairs",
    (
        _required("seller", "id"),
        _required("buyer", "id"),
        _required("amount", "money", unit="php"),
        Field("tax_class", "choice", choices=("vatable", "zero_rated")),
        Field("vat", "money", unit="php"),
        Field("ewt", "money", unit="php"),
        Field("for_period", "period"),
        _new_field("pairs", "claim", "id"),
    ),
)
LAYOUTS = {
    **{kind: _build_fact_layout(kind, fact) for kind, fact in FACT_KINDS.items()},
    **{kind: _build_interval_layout(kind, rows) for kind, rows in INTERVAL_KINDS.items()},
    **{layout.kind: layout for layout in (CONSUMPTION, FIGURES, PAIRS)},
}
# Every normalized header that names a field in some layout.
KNOWN_HEADERS = frozenset(
    header for layout in LAYOUTS.values() for header in layout.fields_by_header
)


def layout_named(name: str) -> Layout:
    """Return the layout of a kind of table, as `--kind` and `template` name it."""
    kind = _OTHER_KIND_NAMES.get(name.lower(), name.lower().replace("_", "-"))
    if kind not in LAYOUTS:
        message = f"{name!r:.60} is not a kind of table"
        hint = f"give one of: {', '.join(LAYOUTS)}"
        raise LedgerError(Diagnostic("unknown_table_kind", message, "", hint, {"kind": name}))
    return LAYOUTS[kind]
