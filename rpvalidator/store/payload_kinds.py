"""How each kind of payload is stored. The code that treats all kinds alike loops over `KINDS`."""

from typing import NamedTuple

from rpvalidator.model.payloads import PayloadRow, ProviderRow, RouterKeyRow, VrpRow

ASSERTING_POINT = 0  # holds the SLURM assertions, and has no row in `points`


class PayloadKind(NamedTuple):
    name: str  # as the history and `diff` give it
    row_type: type[PayloadRow]  # its fields are the columns of `table`, beside `point_id`
    table: str
    key: tuple[str, ...]  # the columns that tell one payload from another
    asn_column: str = "asn"

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the payload itself, without its source."""
        return self.row_type._fields[:-2]

    @property
    def withheld_table(self) -> str:
        """Holds the rows that SLURM filters remove."""
        return self.table.replace("point_", "withheld_")

    @property
    def stated_view(self) -> str:
        return self.table.replace("point_", "stated_")

    @property
    def past_table(self) -> str:
        return self.table.replace("point_", "past_")


VRPS = PayloadKind("vrp", VrpRow, "point_vrps", ("packed", "max_length", "asn"))
ROUTER_KEYS = PayloadKind(
    "router_key", RouterKeyRow, "point_router_keys", ("asn", "ski", "public_key")
)
PROVIDERS = PayloadKind(
    "aspa", ProviderRow, "point_providers", ("customer", "provider"), "customer"
)
KINDS = (VRPS, ROUTER_KEYS, PROVIDERS)
