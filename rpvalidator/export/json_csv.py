"""The JSON and CSV that rpki-client writes, which other programs already read."""

import json
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator
from functools import cache

from rpvalidator.model.payloads import Aspa, RouterKey, Vrp, VrpFields
from rpvalidator.model.streaming import in_batches, json_array
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Counts

# Many spreadsheets split at semicolons, and then our quotes protect nothing.
_BEFORE_A_FORMULA = re.compile(r'(?:^|(?<=;))(?=[ "]*[-=+@])')
_LATEST_KEY_EXPIRY = 2**32 - 1  # StayRTR 0.5 refuses the whole file if a key expires later


def vrp_record(vrp: Vrp) -> dict[str, object]:
    asn, prefix, max_length, ta, expires = vrp
    return {"asn": asn, "prefix": prefix, "maxLength": max_length, "ta": ta, "expires": expires}


def key_record(key: RouterKey) -> dict[str, object]:
    ski, pubkey = key.ski.hex().upper(), b64encode(key.public_key).decode()
    return {"asn": key.asn, "ski": ski, "pubkey": pubkey, "ta": key.ta, "expires": key.expires}


def aspa_record(aspa: Aspa) -> dict[str, object]:
    return {"customer_asid": aspa.customer, "expires": aspa.expires, "providers": aspa.providers}


def _json_head(published: Published) -> str:
    """The history keeps no figures of trust anchors."""
    run = published.run
    is_all = published.selection.is_everything and not published.is_past
    counts = run.counts if is_all else _count(published)
    metadata = {
        "buildtime": format_time(run.validated_at),
        "generator": f"rpvalidator {run.version}",
        "tals": len(run.trust_anchors),
        "invalidtals": sum(not anchor.usable for anchor in run.trust_anchors),
        "uniquevrps": counts.vrps,
        "bgpsec_pubkeys": counts.router_keys,
        "uniquevaps": counts.aspas,
    }
    if published.is_past:
        del metadata["tals"], metadata["invalidtals"]
    return f'{{\n"metadata": {json.dumps(metadata)},\n'


def as_json(published: Published) -> Iterator[str]:
    quoted = cache(json.dumps)
    yield _json_head(published) + '"roas": '
    yield from json_array(  # each is a `vrp_record`
        f'{{"asn": {asn}, "prefix": "{prefix}", "maxLength": {max_length}, '
        f'"ta": {quoted(ta)}, "expires": {expires}}}'
        for asn, prefix, max_length, ta, expires in served_payloads.vrp_fields(published)
    )
    yield ',\n"bgpsec_keys": '
    yield from json_array(
        json.dumps(key_record(key) | {"expires": min(key.expires, _LATEST_KEY_EXPIRY)})
        for key in served_payloads.router_keys(published)
    )
    yield ',\n"aspas": '
    yield from json_array(
        json.dumps(aspa_record(aspa)) for aspa in served_payloads.aspas(published)
    )
    yield "\n}\n"


def _count(published: Published) -> Counts:
    kinds = (
        served_payloads.vrps(published),
        served_payloads.router_keys(published),
        served_payloads.aspas(published),
    )
    return Counts(*(sum(1 for _ in kind) for kind in kinds))


def as_csv(published: Published) -> Iterator[str]:
    return vrps_as_csv(served_payloads.vrp_fields(published))


def vrps_as_csv(vrps: Iterable[VrpFields]) -> Iterator[str]:
    yield "ASN,IP Prefix,Max Length,Trust Anchor,Expires\n"
    cell = cache(csv_cell)
    yield from in_batches(
        f"AS{asn},{prefix},{most},{cell(ta)},{end}\n" for asn, prefix, most, ta, end in vrps
    )


def csv_cell(text: str) -> str:
    """Quoted as RFC 4180 says, and never something that a spreadsheet would run."""
    text = _BEFORE_A_FORMULA.sub("'", printable(text))
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
