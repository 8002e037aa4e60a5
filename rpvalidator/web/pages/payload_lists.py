"""The tables of VRPs, ASPAs and router keys."""

from functools import partial

from starlette.requests import Request

from rpvalidator.model.payloads import parse_ski
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.store.result import browsing, served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection
from rpvalidator.web.pages import Content
from rpvalidator.web.paging import part_of
from rpvalidator.web.parameters import Parameters


def vrps(request: Request, published: Published) -> Content:
    given = Parameters(request, "prefix", "asn", "ta", "offset")
    asn, prefix = given.get("asn", parse_asn), given.get("prefix", Prefix.parse)
    ta = given.get("ta", str)
    served_payloads.check_trust_anchor(published, ta)
    found = partial(browsing.vrps_after, published.whole(), Selection.of(asn, prefix, True, ta))
    return "vrps.html", {"part": part_of(given, found)}


def aspas(request: Request, published: Published) -> Content:
    given = Parameters(request, "customer", "provider", "offset")
    customer, provider = given.get("customer", parse_asn), given.get("provider", parse_asn)
    united = served_payloads.aspas(published.whole(), customer)
    found = (each for each in united if provider is None or provider in each.providers)
    return "aspas.html", {"part": part_of(given, found)}


def keys(request: Request, published: Published) -> Content:
    given = Parameters(request, "asn", "ski", "offset")
    asn, ski = given.get("asn", parse_asn), given.get("ski", parse_ski)
    found = served_payloads.router_keys(published.whole(), asn, ski)
    return "keys.html", {"part": part_of(given, found)}
