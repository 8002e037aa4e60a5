"""Reading a plan. A value that a validator would reject is refused, unless `defect` names it."""

import re
from collections.abc import Callable, Iterator
from hashlib import sha256
from os.path import expanduser
from pathlib import Path
from typing import NamedTuple

from rpvalidator.lab.authority import Authority
from rpvalidator.lab.certificate_request import RouterRequest, read_request
from rpvalidator.lab.document import Node, read_document, suggestion
from rpvalidator.lab.warnings import LETTERS
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import INHERIT, Prefix, Resources, parse_asn
from rpvalidator.model.times import DAY, MINUTE, parse_duration

_RSYNC = "rsync://127.0.0.1:8873/lab/"
_RRDP = "https://127.0.0.1:8443/"
_CERTIFICATE_LIFE = 365 * DAY
_MANIFEST_LIFE = 7 * DAY
_LONGEST_LIFE = 36_500 * DAY

# The lab adds these defects while issuing. A plan's own values cause the others.
_ANCHOR_DEFECTS = "expired", "not-yet-valid", "bad-signature"
_ADDED_DEFECTS = *_ANCHOR_DEFECTS, "revoked"

_VCARD = {"name": "FN", "organization": "ORG", "address": "ADR", "phone": "TEL", "email": "EMAIL"}
_IPV4_MAPPED = Prefix.parse("::ffff:0:0/96")

Faults = dict[str, list[tuple[Node, str]]]
"""For each defect that a table's values can cause, the values that do, with the reasons."""


class SignedObject(NamedTuple):
    file: str
    defect: str | None
    description: str  # a change causes the object to be issued again
    issue: Callable[..., str]  # a method of `Authority`
    arguments: tuple[object, ...]


class Router(NamedTuple):
    file: str
    defect: str | None
    name: str
    asns: list[int]
    request: RouterRequest | None  # without one, the lab makes the key


class Tak(NamedTuple):
    file: str
    defect: str | None
    comments: list[str]  # of each key
    successor: str | None  # the name of a trust anchor that the lab adds


Product = SignedObject | Router | Tak


class Ca(NamedTuple):
    name: str
    issuer: str | None  # None for a trust anchor
    resources: Resources
    products: list[Product]
    defect: str | None
    warning: str | None
    predecessor: str | None = None  # the trust anchor whose CAs and objects it also issues

    @property
    def file(self) -> str:
        return f"{self.name}.cer"


class Plan(NamedTuple):
    rsync: str
    rrdp: str
    certificate_life: int
    manifest_life: int
    cas: list[Ca]  # each after its issuer


def read_plan(path: Path) -> Plan:
    top = read_document(path)
    top.expect_keys("rsync", "rrdp", "certificate-life", "manifest-life", "ca")
    rsync = top["rsync"].read_or(_parse_rsync, _RSYNC)
    rrdp = top["rrdp"].read_or(_parse_rrdp, _RRDP)
    longer = top["certificate-life"].read_or(parse_life, _CERTIFICATE_LIFE)
    shorter = top["manifest-life"].read_or(parse_life, min(_MANIFEST_LIFE, longer))
    if shorter > longer:
        top["manifest-life"].refuse("it is longer than certificate-life; raise certificate-life")
    return Plan(rsync, rrdp, longer, shorter, list(_read_cas(top)))


def _read_cas(top: Node) -> Iterator[Ca]:
    """Each CA after its issuer, whatever their order in the file."""
    tables = _by_name(top)
    taken = {name.lower() for name in tables}
    below: dict[str | None, list[str]] = {}
    for name, table in tables.items():
        issuer = table["issuer"].read_or(str, None)
        if issuer is not None and issuer not in tables:
            table["issuer"].refuse(f"there is no CA {issuer!r}; {suggestion(issuer, tables)}")
        below.setdefault(issuer, []).append(name)

    pending = [(name, Resources()) for name in below.get(None, [])]
    for name, available in pending:
        children = below.get(name, [])
        table = tables.pop(name)
        ca = _read_ca(table, available, children)
        pending += [(child, ca.resources.under(available)) for child in children]
        yield ca
        yield from _successor_of(ca, table, taken)
    for table in tables.values():
        table["issuer"].refuse("the issuers form a loop; one CA must have no issuer")


def _successor_of(ca: Ca, table: Node, taken: set[str]) -> Iterator[Ca]:
    """RFC 9691 6.2: a second trust anchor, which differs only in its key and its TAK."""
    tak = next((each for each in ca.products if isinstance(each, Tak)), None)
    if tak is None:
        return
    (node,) = table["tak"].tables()
    if ca.issuer:
        node.refuse("only a trust anchor can have a TAK; move it to a CA without an issuer")
    if tak.successor:
        if tak.successor.lower() in taken:
            node["successor"].refuse("another CA has this name; the lab adds the successor itself")
        taken.add(tak.successor.lower())
        answer = tak._replace(defect=None, successor=None)
        products = [answer if each is tak else each for each in ca.products]
        yield ca._replace(name=tak.successor, products=products, predecessor=ca.name)


def _by_name(top: Node) -> dict[str, Node]:
    tables: dict[str, Node] = {}
    taken = set()
    for table in top["ca"].tables():
        if table["name"].given:
            table = table.called(f"ca {table['name'].read(_parse_name)!r}")
        table.expect_keys("name", "issuer", "resources", "defect", "warning", *_READERS)
        name = table["name"].text()
        if name.lower() in taken:  # as on a file system that ignores case
            table["name"].refuse("another CA has this name; give each its own")
        taken.add(name.lower())
        tables[name] = table
    return tables or top.refuse("it has no [[ca]]; `rpvalidator lab example` prints a plan")


def _read_ca(table: Node, available: Resources, children: list[str]) -> Ca:
    issuer = table["issuer"].read_or(str, None)
    resources = _read_resources(table["resources"])
    if issuer is None and resources.inherits:
        table["resources"].refuse("a trust anchor cannot inherit; list them, or name an issuer")
    if issuer:
        claims = [] if resources.inherits else table["resources"].items()
        defect = _read_defect(table, _overclaims(claims, available, f"its issuer {issuer!r}"))
    else:
        defect = table["defect"].choice(_ANCHOR_DEFECTS)

    products = list(_read_products(table, resources.under(available), children))
    warning = table["warning"].choice(LETTERS)
    if warning in ("C", "D") and not (products or children):
        table["warning"].refuse(f"warning {warning} needs a file to damage; give this CA a ROA")
    return Ca(table["name"].text(), issuer, resources, products, defect, warning)


def _read_resources(node: Node) -> Resources:
    items = node.items()
    if [each.text().lower() for each in items] == ["inherit"]:
        return INHERIT
    return Resources.parse(*(each.read(_checked_resource) for each in items))


def _read_products(ca: Node, held: Resources, children: list[str]) -> Iterator[Product]:
    taken = {f"{child.lower()}.cer": f"the CA {child!r}" for child in children}
    for key, read in _READERS.items():
        for table in ca[key].tables():
            product = read(table, held)
            if other := taken.get(product.file.lower()):
                table.refuse(f"it repeats {other}, as both would be {product.file}; keep one")
            taken[product.file.lower()] = table.place[-1]
            yield product


def _read_roa(table: Node, held: Resources) -> SignedObject:
    table.expect_keys("asn", "prefixes", "max-length", "defect")
    asn = table["asn"].read(parse_asn)
    claims, limit = table["prefixes"].items(), table["max-length"]
    prefixes = sorted({each.read(_parse_roa_prefix) for each in claims})
    entries = [(each, limit.read_or(_parse_length, each.length)) for each in prefixes]
    faults = [
        (limit, f"{most} does not suit {prefix}, which allows {prefix.length} to {prefix.width}")
        for prefix, most in entries
        if not prefix.length <= most <= prefix.width
    ]
    defect = _read_defect(table, _overclaims(claims, held) | {"max-length": faults})
    listed = [f"{prefix}-{most}" for prefix, most in entries]
    description = " ".join([f"AS{asn}", *listed])
    file = f"AS{asn}-{_digest(description)}.roa"
    return SignedObject(file, defect, description, Authority.roa, (asn, *listed))


def _read_aspa(table: Node, held: Resources) -> SignedObject:
    table.expect_keys("customer", "providers", "defect")
    customer, listed = table["customer"].read(_parse_nonzero_asn), table["providers"]
    providers = sorted({each.read(parse_asn) for each in listed.items()})
    faults = []
    if customer in providers:
        faults.append((listed, f"AS{customer} cannot be its own provider"))
    if 0 in providers and len(providers) > 1:
        faults.append((listed, "AS0 says that there is no provider, so it must stand alone"))
    defect = _read_defect(table, _overclaims([table["customer"]], held) | {"providers": faults})
    asns = customer, *providers
    description = " ".join(f"AS{asn}" for asn in asns)
    return SignedObject(f"AS{customer}.asa", defect, description, Authority.aspa, asns)


def _read_prefix_list(table: Node, held: Resources) -> SignedObject:
    table.expect_keys("asn", "prefixes", "defect")
    asn, listed = table["asn"].read(_parse_nonzero_asn), table["prefixes"]
    items = [] if listed.value == [] else listed.items()  # an AS may originate nothing
    prefixes = list(map(str, sorted({each.read(_parse_prefix) for each in items})))
    defect = _read_defect(table, _overclaims([table["asn"]], held))
    description, issue = " ".join([f"AS{asn}", *prefixes]), Authority.prefix_list
    return SignedObject(f"AS{asn}.spl", defect, description, issue, (asn, *prefixes))


def _read_router(table: Node, held: Resources) -> Router:
    table.expect_keys("name", "asns", "request", "defect")
    name, claims = table["name"].read(_parse_name), table["asns"].items()
    asns = sorted({each.read(_parse_nonzero_asn) for each in claims})
    request = table["request"].read_or(lambda text: _read_request(table.file, text), None)
    defect = _read_defect(table, _overclaims(claims, held))
    return Router(f"router-{name}.cer", defect, name, asns, request)


def _read_contact(table: Node, held: Resources) -> SignedObject:
    table.expect_keys(*_VCARD, "defect")
    properties = {
        name: table[key].read(_parse_printable)
        for key, name in _VCARD.items()
        if key == "name" or table[key].given
    }
    if not properties.keys() & {"ADR", "TEL", "EMAIL"}:  # RFC 6493 5
        table.refuse("it has no contact details; add email, phone or address")
    if "EMAIL" in properties and not re.fullmatch(r"\S+@[^\s@]+", properties["EMAIL"]):
        table["email"].refuse("it is not an address; write it like noc@example.net")
    if "ADR" in properties:  # RFC 6350 6.3.1: seven parts, of which the street is the third
        properties["ADR"] = f";;{properties['ADR'].replace(';', ',')};;;;"
    description = "\n".join(map(":".join, properties.items()))
    file, defect = f"contact-{_digest(description)}.gbr", _read_defect(table, {})
    return SignedObject(file, defect, description, Authority.ghostbusters, (properties,))


def _read_tak(table: Node, held: Resources) -> Tak:
    table.expect_keys("comments", "successor", "defect")
    listed = table["comments"].items() if table["comments"].given else []
    comments = [each.read(_parse_comment) for each in listed]
    successor = table["successor"].read_or(_parse_name, None)
    return Tak("keys.tak", _read_defect(table, {}), comments, successor)


# ROAs come last, because warnings C and D damage a CA's last file.
_READERS: dict[str, Callable[[Node, Resources], Product]] = {
    "tak": _read_tak,
    "contact": _read_contact,
    "router": _read_router,
    "aspa": _read_aspa,
    "prefix-list": _read_prefix_list,
    "roa": _read_roa,
}


def _read_defect(table: Node, faults: Faults) -> str | None:
    named = table["defect"].choice([*_ADDED_DEFECTS, *faults])
    for defect, found in faults.items():
        if found and named != defect:
            node, cause = found[0]
            node.refuse(f'{cause}; correct it, or ask for it with defect = "{defect}"')
    if named in faults and not faults[named]:
        table["defect"].refuse(f"the values here do not have the defect {named}; change them")
    return named


def _overclaims(claims: list[Node], held: Resources, holder: str = "this CA") -> Faults:
    found = [
        (claim, f"{claimed} is not within the resources of {holder}")
        for claim in claims
        if not held.encompasses(claimed := claim.read(Resources.parse))
    ]
    return {"overclaim": found}


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:16]


def _read_request(plan: Path, text: str) -> RouterRequest:
    """A relative path starts at the plan's directory, so that builds also work from cron."""
    return read_request(plan.parent / expanduser(_parse_printable(text)))


def _parse_name(text: str) -> str:
    """The name becomes a file name on a manifest (RFC 9286 4.2.2)."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", text):
        raise InputError(f"{text!r} cannot name a file; use up to 64 letters, digits, - and _")
    return text


def _parse_printable(text: str) -> str:
    if re.search(r"[\x00-\x09\x0b-\x1f\x7f]", text):
        raise InputError(f"{text!r} holds a control character; remove it")
    return text


def _parse_comment(text: str) -> str:
    if not text.isprintable():
        raise InputError(f"{text!r} is not one line of text; give each line as a comment")
    return text


def _checked_resource(text: str) -> str:
    if text.lower() == "inherit":
        raise InputError('"inherit" cannot be mixed with resources; keep one or the other')
    if text.endswith("-"):
        raise InputError(f"the range {text!r} has no end; add it")
    if not Resources.parse(text).asns and "-" not in text:
        _parse_prefix(text)
    return text


def _parse_prefix(text: str) -> Prefix:
    prefix = Prefix.parse(text)
    if "/" not in text:
        raise InputError(f"{text!r} has no length; add it, as in {prefix} for that one address")
    return prefix


def _parse_roa_prefix(text: str) -> Prefix:
    if re.fullmatch(r".*/[0-9]+ *- *[0-9]+", text):
        raise InputError(f"{text!r} is not a prefix; give the longest length as max-length")
    prefix = _parse_prefix(text)
    if _IPV4_MAPPED.covers(prefix):
        raise InputError(f"{text!r} is IPv4-mapped, which RFC 9582 forbids; write it as IPv4")
    return prefix


def _parse_length(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,3}", text):
        raise InputError(f"{text!r} is not a prefix length; write it like 24")
    return int(text)


def _parse_nonzero_asn(text: str) -> int:
    if asn := parse_asn(text):
        return asn
    raise InputError("AS0 is reserved; give the network's own AS number")


def parse_life(text: str) -> int:
    seconds = parse_duration(text)
    if text.isdigit() or not MINUTE <= seconds <= _LONGEST_LIFE:
        raise InputError(f"{text!r} is not a lifetime from 1m to 36500d; write it like 12h or 30d")
    return seconds


def _parse_rsync(text: str) -> str:
    return _directory(uri.rsync_uri, text, "rsync://rpki.example.net/repository/")


def _parse_rrdp(text: str) -> str:
    if text.endswith(".xml"):
        raise InputError(f"{text!r} names a file; give the directory that holds notification.xml")
    return _directory(uri.https_uri, text, "https://rpki.example.net/rrdp/")


def _directory(normalise: Callable[[str], str | None], text: str, example: str) -> str:
    location = normalise(text.removesuffix("/") + "/")
    if not location or not re.fullmatch(r"\w+://[^/]+/([\w~-][\w.~-]*/)*", location):
        raise InputError(f"{text!r} is not a usable URI; write it like {example}")
    return location
