"""The routers' table, or a change to it, in the JSON of Routinator's `/json-delta`.

The payloads come as the records of `rtr/payload_pdus.py`. Each document follows `delta_head`.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from socket import AF_INET, AF_INET6, inet_ntop
from struct import iter_unpack

from rpvalidator.export.json_csv import json_array
from rpvalidator.export.routinator import generated
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.rtr.cache_version import Delta
from rpvalidator.rtr.payload_pdus import ADDRESS_SIZES
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import Table
from rpvalidator.store.runs import Run


def delta_head(run: Run, session: int, serial: int, from_serial: int | None) -> str:
    """Without a serial to start from, the document is a reset."""
    members = {"reset": from_serial is None, "session": str(session), "serial": serial}
    if from_serial is not None:
        members["fromSerial"] = from_serial
    return json.dumps(members | generated(run)).removesuffix("}") + ",\n"


def whole_table(table: Table) -> Iterator[str]:
    families = table.ipv4, table.ipv6
    vrps = (_origins(family.kind, part) for family in families for part in family.parts)
    yield '"announced": '
    yield from json_array(chain(chain.from_iterable(vrps), _items(table.others)))
    yield "\n}\n"


def changes(delta: Delta) -> Iterator[str]:
    """As in RTR, an announced ASPA replaces the customer's, and a withdrawal has no providers."""
    replaced = set(map(_without_providers, delta.announced))
    yield '"announced": '
    yield from json_array(_items(delta.announced))
    yield ',\n"withdrawn": '
    yield from json_array(_items(set(map(_without_providers, delta.withdrawn)) - replaced))
    yield "\n}\n"


def _without_providers(record: bytes) -> bytes:
    return record[:5] if record[0] == Type.ASPA else record


def _items(records: Iterable[bytes]) -> Iterator[str]:
    for record in sorted(records):
        kind, fields = Type(record[0]), record[1:]
        if kind is Type.ASPA:
            customer, *providers = (f"AS{asn}" for (asn,) in iter_unpack("!I", fields))
            yield json.dumps({"type": "aspa", "customerAsn": customer, "providerAsns": providers})
        elif kind is Type.ROUTER_KEY:
            ski, public_key, asn = fields[:20], fields[22:-4], int.from_bytes(fields[-4:])
            yield (
                f'{{"type": "routerKey", "keyIdentifier": "{ski.hex().upper()}", '
                f'"asn": "AS{asn}", "keyInfo": "{unpadded_base64(public_key)}"}}'
            )
        else:
            yield from _origins(kind, fields)


def _origins(kind: Type, fields: bytes) -> Iterator[str]:
    family = AF_INET if kind is Type.IPV4_PREFIX else AF_INET6
    for address, max_length, length, asn in iter_unpack(f"!{ADDRESS_SIZES[kind]}sBBI", fields):
        yield (
            f'{{"type": "routeOrigin", "asn": "AS{asn}", '
            f'"prefix": "{inet_ntop(family, address)}/{length}", "maxLength": {max_length}}}'
        )
