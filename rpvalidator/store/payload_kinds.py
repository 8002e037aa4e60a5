"""How each kind of payload is stored. The code that treats all kinds alike loops over `KINDS`."""

from typing import NamedTuple

from rpvalidator.model.payloads import PayloadRow, ProviderRow, RouterKeyRow, VrpRow


class PayloadKind(NamedTuple):
    name: str  # as the history and `diff` give it
    row_type: type[PayloadRow]  # its fields are the columns of both tables, beside `point_id`
    table: str
    withheld_table: str  # holds the rows that SLURM filters remove
    key: tuple[str, ...]  # the columns that tell one payload from another
    asn_column: str = "asn"
    is_payload: str = "1"  # an SQL condition, false for a row that is only a marker

    @property
    def stated_view(self) -> str:
        return self.table.replace("point_", "stated_")

    @property
    def past_table(self) -> str:
        return self.table.replace("point_", "past_")

    @property
    def past_columns(self) -> tuple[str, ...]:
        """What the `past_` table and the `stated_` view have in common."""
        return *self.row_type._fields[:-2], "ta", "expires"


VRPS = PayloadKind("vrp", VrpRow, "point_vrps", "withheld_vrps", ("packed", "max_length", "asn"))
ROUTER_KEYS = PayloadKind(
    "router_key",
    RouterKeyRow,
    "point_router_keys",
    "withheld_router_keys",
    ("asn", "ski", "public_key"),
)
PROVIDERS = PayloadKind(
    "aspa",
    ProviderRow,
    "point_providers",
    "withheld_providers",
    ("customer", "provider"),
    asn_column="customer",
    is_payload="{row}.provider >= 0",  # see `UNKEPT_PROVIDERS`
)
KINDS = (VRPS, ROUTER_KEYS, PROVIDERS)
