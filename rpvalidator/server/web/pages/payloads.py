"""The tables of VRPs, ASPAs and router keys."""

from operator import attrgetter

from starlette.requests import Request

from rpvalidator.model.payloads import parse_ski
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.server.web.pages.paging import PAGING, Content, by_key
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result import browsing, payloads
from rpvalidator.store.result.published import Published


def vrps(request: Request, published: Published) -> Content:
    given = Parameters(request, "prefix", "asn", "ta", *PAGING)
    start, prefix = given.get("from", Prefix.parse), given.get("prefix", Prefix.parse)
    ta = given.get("ta", str)
    payloads.check_trust_anchor(published, ta)
    found = browsing.vrps(published.whole(), start, given.get("asn", parse_asn), prefix, ta)
    return "vrps.html", {
        "part": by_key(given, found, attrgetter("prefix")),
        "anchors": [*(each.name for each in published.run.trust_anchors), ASSERTED_BY],
    }


def aspas(request: Request, published: Published) -> Content:
    given = Parameters(request, "customer", "provider", *PAGING)
    customer, provider = given.get("customer", parse_asn), given.get("provider", parse_asn)
    united = payloads.aspas(published.whole(), customer, start=given.get("from", parse_asn) or 0)
    found = (each for each in united if provider is None or provider in each.providers)
    return "aspas.html", {"part": by_key(given, found, attrgetter("customer"))}


def keys(request: Request, published: Published) -> Content:
    given = Parameters(request, "asn", "ski", *PAGING)
    asn, ski = given.get("asn", parse_asn), given.get("ski", parse_ski)
    found = payloads.router_keys(
        published.whole(), asn, ski, start=given.get("from", parse_asn) or 0
    )
    return "keys.html", {"part": by_key(given, found, attrgetter("asn"))}
