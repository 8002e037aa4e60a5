"""The JSON and CSV that rpki-client, Routinator and FORT write."""

import csv
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import decode_text
from rpvalidator.routes.readers.columns import parse_prefix
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind

_CSV_COLUMNS = (("ipprefix", "prefix"), ("maxlength", "maxprefixlength"), ("asn",))


class PayloadKey(NamedTuple):
    """What tells the payloads of one kind apart. `diff` lists them in the order of these fields."""

    prefix: Prefix | None = None
    max_length: int | None = None
    asn: int = 0
    ski: bytes | None = None
    provider: int | None = None


Payloads = dict[PayloadKind, set[PayloadKey]]  # only the kinds that the file has


def decode_output(data: bytes) -> Payloads:
    text = decode_text(data, replace=True).lstrip()  # the fields that we read are ASCII
    return _from_json(text) if text.startswith("{") else {VRPS: set(_from_csv(text))}


def _vrp(prefix: object, max_length: object, asn: object) -> PayloadKey:
    parsed = parse_prefix(str(prefix))
    most = parsed.length if max_length in (None, "") else _max_length(str(max_length))
    return PayloadKey(parsed, most, _asn(str(asn)))


_asn = lru_cache(1 << 16)(parse_asn)


@lru_cache(256)
def _max_length(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,3}\s*", text):
        raise InputError(f"{text!r} is not a maximum length")
    return int(text)


def _from_csv(text: str) -> Iterator[PayloadKey]:
    lines = text.split("\n")
    rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    try:
        if lines[0].startswith("sep="):  # a spreadsheet's
            next(rows)
        header = [re.sub(r"[^a-z]", "", cell.lower()) for cell in next(rows)]
        places = [header.index(name) for names in _CSV_COLUMNS for name in names if name in header]
        if len(places) != len(_CSV_COLUMNS):
            raise InputError(
                "it is not a JSON object, nor CSV headed ASN, IP Prefix and Max Length"
            )
        for row in filter(any, rows):
            if len(row) <= max(places):
                raise InputError("it has too few fields")
            yield _vrp(*(row[place] for place in places))
    except (InputError, csv.Error) as error:
        raise InputError(f"line {rows.line_num}: {error}") from None


def _from_json(text: str) -> Payloads:
    try:
        document = json.loads(text)
    except RecursionError:
        raise InputError("it is not valid JSON: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"it is not valid JSON: {error}") from None
    if "roas" not in document:
        raise InputError('it has no "roas"')
    found: Payloads = {}
    for kind, names, read in (
        (VRPS, ("roas",), _roas),
        (ROUTER_KEYS, ("bgpsec_keys", "routerKeys"), _keys),
        (PROVIDERS, ("aspas",), _aspas),
    ):
        for name in filter(document.__contains__, names):
            try:
                found[kind] = {each for entry in document[name] for each in read(entry)}
            except KeyError as error:
                raise InputError(f"an entry of {name} has no {error}") from None
            except (ValueError, TypeError, AttributeError) as error:
                raise InputError(f"an entry of {name} cannot be read: {error}") from None
    return found


def _roas(entry: dict[str, Any]) -> list[PayloadKey]:
    return [_vrp(entry["prefix"], entry.get("maxLength"), entry["asn"])]


def _keys(entry: dict[str, Any]) -> list[PayloadKey]:
    ski = entry.get("SKI") or entry["ski"]
    return [PayloadKey(asn=parse_asn(str(entry["asn"])), ski=bytes.fromhex(ski.replace(":", "")))]


def _aspas(entry: dict[str, Any]) -> list[PayloadKey]:
    customer = parse_asn(str(entry.get("customer") or entry["customer_asid"]))
    return [PayloadKey(asn=customer, provider=parse_asn(str(each))) for each in entry["providers"]]
