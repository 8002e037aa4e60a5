"""The formats that Routinator has and rpki-client has not, for the scripts that read them."""

import json
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import TYPE_CHECKING

from rpvalidator.export.json_csv import csv_cell, json_array
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.export.vrp_text import VrpText, lines
from rpvalidator.model.times import format_time
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Run

if TYPE_CHECKING:
    from rpvalidator.store.result.sources import Source, Sources, Stated

_ABSENT = "N/A"


def as_bird2(published: Published) -> Iterator[str]:
    """Only the routes, of both families. The operator's configuration has the tables."""
    text = VrpText(published, lambda ta, expires: ";\n")
    for asns, prefixes, max_lengths, endings in text.columns():
        yield lines("route ", prefixes, " max ", max_lengths, " as ", asns, endings)


def as_csvcompat(published: Published) -> Iterator[str]:
    """Routinator's manual shows the AS as a bare number, but the program writes "AS" before it."""

    @cache
    def quoted(ta: str) -> str:
        cell = _ABSENT if ta == ASSERTED_BY else csv_cell(ta)
        return cell if cell.startswith('"') else f'"{cell}"'

    yield '"ASN","IP Prefix","Max Length","Trust Anchor"\n'
    text = VrpText(published, lambda ta, expires: f'",{quoted(ta)}\n')
    for asns, prefixes, max_lengths, endings in text.columns():
        yield lines('"AS', asns, '","', prefixes, '","', max_lengths, endings)


def as_csvext(published: Published) -> Iterator[str]:
    """A line for each VRP, which names the ROA that keeps it valid for longest."""
    yield "URI,ASN,IP Prefix,Max Length,Not Before,Not After\n"
    for (asn, prefix, max_length), stated in _sources(published).vrps():
        uri, dates = _csv_source(stated.sources[0] if stated.sources else None)
        yield f"{uri},AS{asn},{prefix},{max_length},{dates}\n"


@lru_cache(256)
def _csv_source(roa: "Source | None") -> tuple[str, str]:
    if roa is None:
        return _ABSENT, f"{_ABSENT},{_ABSENT}"
    dates = (
        _ABSENT if each is None else format_time(each).replace("T", " ").removesuffix("Z")
        for each in (roa.not_before, roa.not_after)
    )
    return csv_cell(roa.uri or _ABSENT), ",".join(dates)


def generated(run: Run) -> dict[str, object]:
    return {"generated": run.validated_at, "generatedTime": format_time(run.validated_at)}


def jsonext_head(run: Run) -> str:
    return f'{{\n"metadata": {json.dumps(generated(run))},\n'


def as_jsonext(published: Published) -> Iterator[str]:
    sources = _sources(published)
    yield jsonext_head(published.run) + '"roas": '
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


@lru_cache(256)
def _json_source(kind: str, source: "Source") -> str:
    def period(first: int | None, last: int) -> dict[str, str | None]:
        start = None if first is None else format_time(first)
        return {"notBefore": start, "notAfter": format_time(last)}

    return json.dumps(
        {
            "type": kind,
            "uri": source.uri,
            "tal": source.ta,
            "validity": period(source.not_before, source.not_after),
            "chainValidity": period(source.path_not_before, source.expires),
            "stale": format_time(source.stale),
        }
    )


def _sources(published: Published) -> "Sources":
    from rpvalidator.store.result.sources import Sources  # brings in the decoders

    return Sources(published)
