"""`/api/v1/origins/`, which is Routinator's `json` format. Our own `json` is rpki-client's."""

import json
from collections.abc import Iterator
from functools import cache
from typing import IO

from rpvalidator.export.routinator import jsonext_head
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.model.errors import InputError
from rpvalidator.model.streaming import json_array
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.stating_objects import StatingObjects


def write_origins(published: Published, file: IO[bytes]) -> None:
    if published.is_past:
        raise InputError("the history does not keep the trust anchors of ASPAs; use /json")
    file.writelines(text.encode() for text in _origins(published))


def _origins(published: Published) -> Iterator[str]:
    yield jsonext_head(published.run) + '"roas": '
    yield from json_array(
        f'{{"asn": "AS{asn}", "prefix": "{prefix}", "maxLength": {most}, "ta": {_quoted(ta)}}}'
        for asn, prefix, most, ta, _ in served_payloads.vrps(published)
    )
    yield ',\n"routerKeys": '
    yield from json_array(
        f'{{"asn": "AS{key.asn}", "SKI": "{key.ski.hex().upper()}", '
        f'"routerPublicKey": "{unpadded_base64(key.public_key)}", "ta": {_quoted(key.ta)}}}'
        for key in served_payloads.router_keys(published)
    )
    yield ',\n"aspas": '
    yield from json_array(
        f'{{"customer": "AS{customer}", "providers": {json.dumps([f"AS{n}" for n in providers])}, '
        f'"ta": {_quoted(stated.sources[0].ta if stated.sources else ASSERTED_BY)}}}'
        for (customer, providers), stated in StatingObjects(published).aspas()
    )
    yield "\n}\n"


@cache
def _quoted(ta: str) -> str:
    return json.dumps("N/A" if ta == ASSERTED_BY else ta)
