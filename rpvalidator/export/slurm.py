"""The payloads as another validator's local assertions (RFC 8416 3.4)."""

import json
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from functools import cache

from rpvalidator.model.streaming import json_array
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published


def as_slurm(published: Published, version: int = 1) -> Iterator[str]:
    """Version 2 (draft-ietf-sidrops-aspa-slurm) has ASPAs. A reader of version 1 must refuse it."""
    assertions = {"prefix": _prefixes(published), "bgpsec": _keys(published)}
    if version == 2:
        assertions["aspa"] = (
            json.dumps({"customerAsn": aspa.customer, "providerAsns": aspa.providers})
            for aspa in served_payloads.aspas(published)
        )
    filters = json.dumps({f"{kind}Filters": [] for kind in assertions})
    yield f'{{\n"slurmVersion": {version},\n"validationOutputFilters": {filters},\n'
    opening = '"locallyAddedAssertions": {'
    for kind, items in assertions.items():
        yield f'{opening}\n"{kind}Assertions": '
        yield from json_array(items)
        opening = ","
    yield "\n}\n}\n"


def _prefixes(published: Published) -> Iterator[str]:
    quoted = cache(json.dumps)
    for asn, prefix, max_length, ta, _ in served_payloads.vrp_fields(published):
        yield (
            f'{{"asn": {asn}, "prefix": "{prefix}", "maxPrefixLength": {max_length}, '
            f'"comment": {quoted(ta)}}}'
        )


def _keys(published: Published) -> Iterator[str]:
    for key in served_payloads.router_keys(published):
        ski, public_key = unpadded_base64(key.ski), unpadded_base64(key.public_key)
        yield json.dumps(
            {"asn": key.asn, "SKI": ski, "routerPublicKey": public_key, "comment": key.ta}
        )


def unpadded_base64(data: bytes) -> str:
    """RFC 8416 3.4.2: the URL-safe alphabet, without padding."""
    return urlsafe_b64encode(data).decode().rstrip("=")
