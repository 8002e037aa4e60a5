"""The JSON and CSV that rpki-client, Routinator and FORT write."""

import csv
import json
import re
from collections.abc import Iterator
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import decode_text

Payloads = dict[str, set[tuple[Any, ...]]]
"""By kind, if the file has it: (prefix, maxLength, AS), (AS, SKI) or (customer, provider)."""

_CSV_COLUMNS = (("ipprefix", "prefix"), ("maxlength", "maxprefixlength"), ("asn",))


def decode_payloads(data: bytes) -> Payloads:
    text = decode_text(data, replace=True).lstrip()  # the fields that we read are ASCII
    return _from_json(text) if text.startswith("{") else {"vrp": set(_from_csv(text))}


def _vrp(prefix: object, max_length: object, asn: object) -> tuple[Prefix, int, int]:
    parsed = Prefix.parse(str(prefix))
    if max_length not in (None, "") and not re.fullmatch(r"\s*[0-9]{1,3}\s*", str(max_length)):
        raise InputError(f"{max_length!r} is not a maximum length")
    return parsed, int(str(max_length or parsed.length)), parse_asn(str(asn))


def _from_csv(text: str) -> Iterator[tuple[Prefix, int, int]]:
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
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON: {error}") from None
    if "roas" not in document:
        raise InputError('it has no "roas"')
    found: Payloads = {}
    for kind, names, read in (
        ("vrp", ("roas",), _roas),
        ("router_key", ("bgpsec_keys", "routerKeys"), _keys),
        ("aspa", ("aspas",), _aspas),
    ):
        for name in filter(document.__contains__, names):
            try:
                found[kind] = {each for entry in document[name] for each in read(entry)}
            except KeyError as error:
                raise InputError(f"an entry of {name} has no {error}") from None
            except (ValueError, TypeError, AttributeError) as error:
                raise InputError(f"an entry of {name} cannot be read: {error}") from None
    return found


def _roas(entry: dict[str, Any]) -> list[tuple[Any, ...]]:
    return [_vrp(entry["prefix"], entry.get("maxLength"), entry["asn"])]


def _keys(entry: dict[str, Any]) -> list[tuple[Any, ...]]:
    ski = entry.get("SKI") or entry["ski"]
    return [(parse_asn(str(entry["asn"])), bytes.fromhex(ski.replace(":", "")))]


def _aspas(entry: dict[str, Any]) -> list[tuple[Any, ...]]:
    customer = parse_asn(str(entry.get("customer") or entry["customer_asid"]))
    return [(customer, parse_asn(str(provider))) for provider in entry["providers"]]
