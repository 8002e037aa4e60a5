"""The pages of what is wrong or soon may be: findings, lapses and watched routes."""

import sys
from collections import Counter
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from starlette.requests import Request

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.expiring import Expiries, expiring, matching_sources
from rpvalidator.explain.result_index import ResultIndex, affects_whole_point
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Action
from rpvalidator.model.resources import Prefix, Resources, parse_asn
from rpvalidator.model.rules import WATCHED
from rpvalidator.model.times import DAY, parse_duration
from rpvalidator.monitoring.report.contents import report_items
from rpvalidator.monitoring.report.effects import Effects
from rpvalidator.monitoring.watch.listing import listed_routes
from rpvalidator.objects import lenient
from rpvalidator.store.result import browsing, listings, provenance
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.search import known_host
from rpvalidator.web.api import chosen_findings
from rpvalidator.web.pages import Content
from rpvalidator.web.paging import part_of
from rpvalidator.web.parameters import Parameters

MOST_VRPS_SORTED = 10_000
SHOWN = 6  # of the VRPs and resources under a finding

_LAPSES_OF_A_CA = 3
_ROUTE_STATES = ("valid", "invalid", "not-found")


class _Held(NamedTuple):
    certificate: str
    first: list[str]
    total: int

    @classmethod
    def of(cls, certificate: str, held: Resources) -> "_Held":
        total = sum(1 if ranges is None else len(ranges) for ranges in held)
        return cls(certificate, held.first(SHOWN).items(), total)


def warnings(request: Request, published: Published) -> Content:
    given = Parameters(request, "severity", "letter", "code", "repository", "new", "offset")
    part = part_of(given, chosen_findings(given, published, partial(known_host, published)))
    explainer = Explainer(published)
    items = report_items(explainer, Effects(explainer), part.rows) if part.rows else ()
    letters = Counter(each.letter for each in listings.findings(published, letters="ABCDEFG"))
    return "warnings.html", {
        "letters": sorted(letters.items()),
        "part": part,
        "effects": {each.finding: each for each in items},
        "held_at": partial(_held_at, explainer),
        "shown": SHOWN,
    }


def _held_at(explainer: Explainer, finding: PublishedFinding) -> _Held | None:
    """The resources of the CA that is in trouble, or that the finding rejects."""
    directory, index = finding.publication_point, explainer.index
    if finding.code in WATCHED or not directory:  # a route's CA may be sound
        return None
    if affects_whole_point(finding):
        points = index.points_at(directory)  # several keys may share the directory
        own = (each for each in points if finding in index.trouble(each))
        if point := next(chain(own, points), None):
            return _Held.of(point.certificate_uri(index.point), explainer.resources(point))
    elif finding.uri.endswith(".cer") and finding.action != Action.ACCEPTED:
        for file in provenance.stored_at(explainer.published, finding.uri)[:1]:
            return _Held.of(file.uri, lenient.resources_in(file.content))
    return None


def lapses(request: Request, published: Published) -> Content:
    """Without an AS or a prefix, lists CAs: nearly every payload is within a day of some lapse."""
    given = Parameters(request, "within", "asn", "prefix", "offset")
    within = given.get("within", parse_duration)
    within = DAY if within is None else within
    asn, prefix = given.get("asn", parse_asn), given.get("prefix", Prefix.parse)
    if asn is not None or prefix:
        chosen = () if asn is None else (asn,), (prefix,) if prefix else ()
        # All the matching VRPs must be read before the first to expire is known.
        if any(islice(matching_sources(published, *chosen), MOST_VRPS_SORTED, None)):
            raise InputError(
                f"over {MOST_VRPS_SORTED:,} VRPs match; give a longer prefix, "
                "or use the command `rpvalidator expiring`"
            )
        payloads = part_of(given, expiring(published, within, *chosen))
        return "expiring.html", {"within": within, "part": payloads, "cas": None}
    expiries, index = Expiries(published, published.now + within), ResultIndex(published)
    part, cas = part_of(given, expiries.cas()), []
    for point in part.rows:
        first = expiries.of_ca(point, _LAPSES_OF_A_CA)[:_LAPSES_OF_A_CA]
        objects = browsing.objects_ending(published, point.id, expiries.horizon, sys.maxsize)
        more = len([*expiries.at_point(point), *objects]) - len(first)
        cas.append((first, more, point, point.certificate_uri(index.point)))
    cas.sort(key=lambda row: row[0][0].at)
    return "expiring.html", {"within": within, "part": part, "cas": cas}


def watched(request: Request, published: Published) -> Content:
    given = Parameters(request, "state", "offset")
    routes, state = listed_routes(published), given.choice("state", _ROUTE_STATES)
    return "watched.html", {
        "watched": routes,
        "part": part_of(given, (each for each in routes if state in (None, each.state))),
    }
