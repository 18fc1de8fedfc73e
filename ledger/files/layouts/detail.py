"""The layout of the table that `detail` writes and `reconcile` reads."""

from ledger.files.layouts.fields import Field, Layout

# An amount's millionths must fit in 64 bits.
_MAX_AMOUNT_OR_PRICE = 10**12

DETAIL = Layout(
    "detail",
    (
        Field("participant", "id", required=True, filled=True),
        Field("resource", "id", required=True, filled=True),
        Field("interval_end", "time", required=True, filled=True),
        Field("kind", "id", required=True, filled=True),
        Field("term", "id"),
        Field("seller", "id"),
        Field("buyer", "id"),
        Field("mwh", "figure", unit="mwh"),
        Field("price", "figure", unit="price", limit=_MAX_AMOUNT_OR_PRICE),
        Field(
            "amount", "figure", required=True, filled=True, unit="php", limit=_MAX_AMOUNT_OR_PRICE
        ),
    ),
    ignored="run|billedto|estimated|energysource",
    only_if_complete=True,
)
