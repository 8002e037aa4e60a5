"""Compares our payloads with the JSON or CSV of rpki-client, Routinator or FORT."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from rpvalidator.explain.claims import AspaClaim, Claim, RouterKeyClaim, VrpClaim
from rpvalidator.explain.lost_payloads import change_of, claim_of
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import parse_asn
from rpvalidator.model.text import decode_text
from rpvalidator.routes.readers.columns import parse_prefix
from rpvalidator.store.result import history, served_payloads
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published

_CSV_COLUMNS = (("ipprefix", "prefix"), ("maxlength", "maxprefixlength"), ("asn",))

Payloads = dict[type[Claim], set[Claim]]  # only the kinds that the file has


def differences(published: Published, theirs: Payloads) -> Iterator[Change]:
    """A payload that only we have counts as gained. A payload that only they have counts as lost.

    A lost payload comes with its cause, if a run on record lost it.
    """
    for kind, their_claims in theirs.items():
        lacking, only_ours = set(their_claims), {}
        for claim, ta in _served(published, kind):
            try:
                lacking.remove(claim)
            except KeyError:
                only_ours[claim] = ta
        lost = history.losses_of_ases(published, [each.asn for each in lacking])
        known = {claim_of(change): change for change in lost}
        for claim in sorted([*lacking, *only_ours]):
            if claim in only_ours:
                yield change_of(published, claim, True)._replace(ta=only_ours[claim])
            else:
                yield known.get(claim) or change_of(published, claim, False)


def _served(published: Published, kind: type[Claim]) -> Iterable[tuple[Claim, str]]:
    """Our distinct payloads of one kind, each with the name of its trust anchor."""
    if kind is VrpClaim:
        vrps = served_payloads.vrps(published)
        return ((VrpClaim(parse_prefix(text), most, asn), ta) for asn, text, most, ta, _ in vrps)
    if kind is RouterKeyClaim:
        keys = served_payloads.router_keys(published)
        return {RouterKeyClaim(key.asn, key.ski): key.ta for key in keys}.items()
    aspas = served_payloads.aspas(published)
    return ((AspaClaim(each.customer, (n,)), "") for each in aspas for n in each.providers)


def decode_output(data: bytes) -> Payloads:
    text = decode_text(data, replace=True).lstrip()  # the fields that we read are ASCII
    return _from_json(text) if text.startswith("{") else {VrpClaim: set(_from_csv(text))}


def _vrp(prefix: object, max_length: object, asn: object) -> Claim:
    parsed = parse_prefix(str(prefix))
    most = parsed.length if max_length in (None, "") else _max_length(str(max_length))
    return VrpClaim(parsed, most, _asn(str(asn)))


_asn = lru_cache(1 << 16)(parse_asn)


@lru_cache(256)
def _max_length(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,3}\s*", text):
        raise InputError(f"{text!r} is not a maximum length")
    return int(text)


def _from_csv(text: str) -> Iterator[Claim]:
    lines = text.split("\n")
    rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    try:
        if lines[0].startswith("sep="):  # a spreadsheet's
            next(rows)
        header = [re.sub(r"[^a-z]", "", cell.lower()) for cell in next(rows, [])]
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
        (VrpClaim, ("roas",), _roas),
        (RouterKeyClaim, ("bgpsec_keys", "routerKeys"), _keys),
        (AspaClaim, ("aspas",), _aspas),
    ):
        for name in filter(document.__contains__, names):
            try:
                found[kind] = {each for entry in document[name] for each in read(entry)}
            except KeyError as error:
                raise InputError(f"an entry of {name} has no {error}") from None
            except (ValueError, TypeError, AttributeError) as error:
                raise InputError(f"an entry of {name} cannot be read: {error}") from None
    return found


def _roas(entry: dict[str, Any]) -> list[Claim]:
    return [_vrp(entry["prefix"], entry.get("maxLength"), entry["asn"])]


def _keys(entry: dict[str, Any]) -> list[Claim]:
    ski = entry.get("SKI") or entry["ski"]
    return [RouterKeyClaim(parse_asn(str(entry["asn"])), bytes.fromhex(ski.replace(":", "")))]


def _aspas(entry: dict[str, Any]) -> list[Claim]:
    customer = parse_asn(str(entry.get("customer") or entry["customer_asid"]))
    return [AspaClaim(customer, (parse_asn(str(each)),)) for each in entry["providers"]]
