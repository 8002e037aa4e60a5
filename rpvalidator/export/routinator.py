"""The formats that Routinator has and rpki-client has not, for the scripts that read them."""

import json
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING

from rpvalidator.export.json_csv import csv_cell
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.model.streaming import in_batches, json_array
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Run

if TYPE_CHECKING:
    from rpvalidator.store.result.stating_objects import Stated, StatingObject, StatingObjects

_ABSENT = "N/A"


def as_bird2(published: Published) -> Iterator[str]:
    """Only the routes, of both families. The operator's configuration has the tables."""
    return in_batches(
        f"route {prefix} max {max_length} as {asn};\n"
        for asn, prefix, max_length, _, _ in served_payloads.vrp_fields(published)
    )


def as_rpsl(published: Published) -> Iterator[str]:
    """One object for each prefix and origin. RPSL cannot forbid a route, so AS0 is left out."""
    for prefix, vrps in groupby(served_payloads.vrps(published), attrgetter("prefix")):
        longest = {vrp.asn: vrp for vrp in vrps if vrp.asn}  # they come in order of maxLength
        kind = "route6:" if ":" in prefix else "route:"
        for asn, vrp in sorted(longest.items()):
            yield (
                f"{kind:16}{prefix}\n"
                f"origin:         AS{asn}\n"
                f"descr:          Validated ROA payload from {printable(vrp.ta)}\n"
                f"remarks:        maxLength {vrp.max_length}\n"
                "source:         RPKI\n\n"
            )


def as_csvcompat(published: Published) -> Iterator[str]:
    """Routinator's manual shows the AS as a bare number, but the program writes "AS" before it."""

    @cache
    def quoted(ta: str) -> str:
        cell = _ABSENT if ta == ASSERTED_BY else csv_cell(ta)
        return cell if cell.startswith('"') else f'"{cell}"'

    yield '"ASN","IP Prefix","Max Length","Trust Anchor"\n'
    yield from in_batches(
        f'"AS{asn}","{prefix}","{max_length}",{quoted(ta)}\n'
        for asn, prefix, max_length, ta, _ in served_payloads.vrp_fields(published)
    )


def as_csvext(published: Published) -> Iterator[str]:
    """A line for each VRP, which names the ROA that keeps it valid for longest."""
    yield "URI,ASN,IP Prefix,Max Length,Not Before,Not After\n"
    for (asn, prefix, max_length), stated in _sources(published).vrps():
        uri, dates = _csv_source(stated.sources[0] if stated.sources else None)
        yield f"{uri},AS{asn},{prefix},{max_length},{dates}\n"


@lru_cache(256)
def _csv_source(roa: "StatingObject | None") -> tuple[str, str]:
    if roa is None:
        return _ABSENT, f"{_ABSENT},{_ABSENT}"
    dates = (
        _ABSENT if each is None else format_time(each).replace("T", " ").removesuffix("Z")
        for each in (roa.not_before, roa.not_after)
    )
    return csv_cell(roa.uri or _ABSENT), ",".join(dates)


def generated(run: Run) -> dict[str, object]:
    return {"generated": run.validated_at, "generatedTime": format_time(run.validated_at)}


def as_jsonext(published: Published) -> Iterator[str]:
    sources = _sources(published)
    yield f'{{\n"metadata": {json.dumps(generated(published.run))},\n"roas": '
    yield from json_array(
        f'{{"asn": "AS{asn}", "prefix": "{prefix}", "maxLength": {max_length}, '
        f'"source": {_json_sources("roa", stated)}}}'
        for (asn, prefix, max_length), stated in sources.vrps()
    )
    yield ',\n"routerKeys": '
    yield from json_array(
        f'{{"asn": "AS{asn}", "SKI": "{ski.hex().upper()}", '
        f'"routerPublicKey": "{unpadded_base64(key)}", "source": {_json_sources("cer", stated)}}}'
        for (asn, ski, key), stated in sources.router_keys()
    )
    yield ',\n"aspas": '
    yield from json_array(
        f'{{"customer": "AS{customer}", "providers": {json.dumps([f"AS{n}" for n in providers])}, '
        f'"source": {_json_sources("aspa", stated)}}}'
        for (customer, providers), stated in sources.aspas()
    )
    yield "\n}\n"


def _json_sources(kind: str, stated: "Stated") -> str:
    """The result does not record which SLURM file made an assertion."""
    items = [_json_source(kind, each) for each in stated.sources]
    if stated.is_asserted:
        items.append('{"type": "exception", "path": null}')
    return f"[{', '.join(items)}]"


@lru_cache(4096)
def _json_source(kind: str, source: "StatingObject") -> str:
    uri, ta, not_before, not_after, path_not_before, expires, stale = source
    return (
        f'{{"type": "{kind}", "uri": {json.dumps(uri)}, "tal": {json.dumps(ta)}, '
        f'"validity": {{"notBefore": {_time(not_before)}, "notAfter": {_time(not_after)}}}, '
        f'"chainValidity": {{"notBefore": {_time(path_not_before)}, '
        f'"notAfter": {_time(expires)}}}, "stale": {_time(stale)}}}'
    )


@lru_cache(4096)
def _time(instant: int | None) -> str:
    return "null" if instant is None else f'"{format_time(instant)}"'


def _sources(published: Published) -> "StatingObjects":
    from rpvalidator.store.result.stating_objects import StatingObjects  # brings in the decoders

    return StatingObjects(published)
