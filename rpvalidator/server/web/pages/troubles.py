"""The pages of what is wrong or soon may be: findings, lapses and watched routes."""

import re
from functools import partial
from itertools import islice

from starlette.requests import Request

from rpvalidator.explain.claims import Scope
from rpvalidator.explain.expiring import Expiries, expiring
from rpvalidator.explain.result_index import ResultIndex
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.times import DAY, parse_duration
from rpvalidator.report.affected import SHOWN, AffectedPrefixes
from rpvalidator.server.web.pages.paging import PAGING, Content, by_key, by_offset
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.store.result import browsing
from rpvalidator.store.result.hosts import known_host
from rpvalidator.store.result.published import Published
from rpvalidator.watch.listing import listed_routes

MOST_VRPS_SORTED = 10_000

_LAPSES_OF_A_CA = 3
_ROUTE_STATES = ("valid", "invalid", "not-found")


def warnings(request: Request, published: Published) -> Content:
    given = Parameters(request, "severity", "letter", "code", "repository", "new", *PAGING)
    only = browsing.FindingFilter(
        given.choice("severity", [each.value for each in Severity]),
        given.choice("letter", "ABCDEFG"),
        given.choice("code", [rule.code for rule in Rule]),
        given.get("repository", partial(known_host, published)),
        given.flag("new"),
    )
    found = browsing.findings(published, given.get("from", str) or "", only)
    return "warnings.html", {
        "letters": sorted(browsing.count_letters(published).items()),
        "part": by_key(given, found, lambda each: each.uri),
        "affected_by": AffectedPrefixes(published).of,
        "shown": SHOWN,
    }


def lapses(request: Request, published: Published) -> Content:
    """Without an AS or a prefix, lists CAs: nearly every payload is within a day of some lapse."""
    given = Parameters(request, "within", "asn", "prefix", *PAGING)
    within = given.get("within", parse_duration)
    within = DAY if within is None else within
    asn, prefix = given.get("asn", parse_asn), given.get("prefix", Prefix.parse)
    if asn is not None or prefix:
        _refuse_if_too_wide(published, Scope((), (prefix,)) if prefix else Scope((asn or 0,)))
        payloads = by_offset(given, expiring(published, within, asn, prefix))
        return "expiring.html", {"within": within, "part": payloads, "cas": None}
    expiries, index = Expiries(published, published.now + within), ResultIndex(published)
    found = browsing.points_ending(published, given.get("from", _place) or (0, 0), expiries.horizon)
    part = by_key(given, found, lambda row: "{}.{}".format(*row[0]))
    cas = [
        (
            own[:_LAPSES_OF_A_CA],
            len(own) > _LAPSES_OF_A_CA,
            point,
            point.certificate_uri(index.point),
        )
        for _, point in part.rows
        if (own := expiries.of_ca(point, _LAPSES_OF_A_CA + 1))
    ]
    cas.sort(key=lambda row: row[0][0].at)
    return "expiring.html", {"within": within, "part": part, "cas": cas}


def _refuse_if_too_wide(published: Published, scope: Scope) -> None:
    """All the VRPs in scope must be read before the first to expire is known."""
    if any(islice(scope.sources(published), MOST_VRPS_SORTED, None)):
        raise InputError(
            f"{scope} has over {MOST_VRPS_SORTED:,} VRPs; give a longer prefix, "
            "or use the command `rpvalidator expiring`"
        )


def _place(text: str) -> tuple[int, int]:
    if match := re.fullmatch(r"([0-9]{1,18})\.([0-9]{1,18})", text):
        return int(match[1]), int(match[2])
    raise InputError(f"{text!r} is not a place in this list; start again from its first page")


def watched(request: Request, published: Published) -> Content:
    given = Parameters(request, "state", "offset")
    routes, state = listed_routes(published), given.choice("state", _ROUTE_STATES)
    return "watched.html", {
        "watched": routes,
        "states": _ROUTE_STATES,
        "part": by_offset(given, (each for each in routes if state in (None, each.state))),
    }
