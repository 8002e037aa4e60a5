"""The overview, and the pages that list runs, payloads, repositories, findings and lapses."""

import sys
import time
from collections import Counter
from functools import partial
from itertools import chain, islice

from starlette.exceptions import HTTPException
from starlette.requests import Request

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.expiring import Expiries, expiring, matching_sources
from rpvalidator.explain.result_index import ResultIndex, affects_whole_point
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Action
from rpvalidator.model.payloads import parse_ski
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.rules import WATCHED
from rpvalidator.model.times import DAY, NEVER, parse_duration
from rpvalidator.monitoring.report.contents import VrpHistory
from rpvalidator.monitoring.report.effects import Effects
from rpvalidator.monitoring.watch.listing import listed_routes
from rpvalidator.objects import lenient
from rpvalidator.store import run_history
from rpvalidator.store.result import browsing, listings, provenance, served_payloads
from rpvalidator.store.result.listings import PublishedFinding, slurm_share
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.search import known_host
from rpvalidator.store.run_history import fetch_hours
from rpvalidator.web.api import chosen_findings, chosen_vrps
from rpvalidator.web.pages import Content
from rpvalidator.web.pages.details import first_ranges
from rpvalidator.web.parameters import Parameters

MOST_VRPS_SORTED = 10_000
SHOWN = 6  # of the VRPs and resources under a finding

_LAPSES_OF_A_CA = 3
_ROUTE_STATES = ("valid", "invalid", "not-found")


def overview(request: Request, published: Published) -> Content:
    fetches = listings.fetches(published)
    return "overview.html", {
        "watched": listed_routes(published),
        "slurm": slurm_share(published),
        "repositories": len(fetches),
        "failing": sum(each.state == "failed" for each in fetches),
        "chart": VrpHistory.of(published),
        "certificates": {each.ta: each.name for each in provenance.anchor_points(published)},
        "clock": time.time(),
    }


def changes(request: Request, published: Published) -> Content:
    given, connection = Parameters(request, "run", "offset"), published.connection
    number = given.number("run")
    if number is None:
        part = given.page(run_history.runs_since(connection, -NEVER))
        return "runs.html", {
            "chart": VrpHistory.of(published),
            "part": part,
            "others": browsing.other_changes(published, (each.id for each in part.rows)),
        }
    chosen = run_history.past_run(connection, number)
    if chosen is None:
        oldest = run_history.oldest_run_id(connection)
        raise InputError(f"the history has runs {oldest} to {published.run.id}, not {number}")
    found = browsing.changes(published, number)
    return "changes.html", {"chosen": chosen, "part": given.page(found)}


def vrps(request: Request, published: Published) -> Content:
    given = Parameters(request, "prefix", "asn", "ta", "offset")
    found = chosen_vrps(given, published.whole(), more_specifics=True)
    return "vrps.html", {"part": given.page(found)}


def aspas(request: Request, published: Published) -> Content:
    given = Parameters(request, "customer", "provider", "offset")
    customer, provider = given.get("customer", parse_asn), given.get("provider", parse_asn)
    united = served_payloads.aspas(published.whole(), customer)
    found = (each for each in united if provider is None or provider in each.providers)
    return "aspas.html", {"part": given.page(found)}


def keys(request: Request, published: Published) -> Content:
    given = Parameters(request, "asn", "ski", "offset")
    asn, ski = given.get("asn", parse_asn), given.get("ski", parse_ski)
    found = served_payloads.router_keys(published.whole(), asn, ski)
    return "keys.html", {"part": given.page(found)}


def repositories(request: Request, published: Published) -> Content:
    failed_first = sorted(listings.fetches(published), key=lambda each: each.state != "failed")
    return "repositories.html", {"part": Parameters(request, "offset").page(failed_first)}


def repository(request: Request, published: Published) -> Content:
    """A module's URI may name both an rsync copy and a mirror's, so `via` can choose."""
    given = Parameters(request, "uri", "via", "offset")
    location, via = given.get("uri", str), given.get("via", str)
    if location is None:
        raise InputError("give a repository's URI, as in /repository?uri=rsync://host/module/")
    for fetch in listings.fetches(published):
        if fetch.uri == location and via in (None, fetch.transport):
            hours = list(fetch_hours(published.connection, fetch))
            part = given.page(hours)
            return "repository.html", {"fetch": fetch, "hours": hours, "part": part}
    raise HTTPException(404, f"the last run did not use the repository {location}")


def warnings(request: Request, published: Published) -> Content:
    given = Parameters(request, "severity", "letter", "code", "repository", "new", "offset")
    part = given.page(chosen_findings(given, published, partial(known_host, published)))
    explainer = Explainer(published)
    effects = Effects(explainer) if part.rows else None
    letters = Counter(each.letter for each in listings.findings(published, letters="ABCDEFG"))
    return "warnings.html", {
        "letters": sorted(letters.items()),
        "part": part,
        "effects": {each: effects.cost([each]) for each in part.rows if effects},
        "held_at": partial(_held_at, explainer),
        "shown": SHOWN,
    }


def _held_at(explainer: Explainer, finding: PublishedFinding) -> tuple[str, list[str], int] | None:
    """The certificate and resources of the CA that is in trouble, or that the finding rejects."""
    directory, index = finding.publication_point, explainer.index
    if finding.code in WATCHED or not directory:  # a route's CA may be sound
        return None
    if affects_whole_point(finding):
        points = index.points_at(directory)  # several keys may share the directory
        own = (each for each in points if finding in index.trouble(each))
        if point := next(chain(own, points), None):
            held = first_ranges(explainer.resources(point), SHOWN)
            return point.certificate_uri(index.point), *held
    elif finding.uri.endswith(".cer") and finding.action != Action.ACCEPTED:
        for file in provenance.stored_at(explainer.published, finding.uri)[:1]:
            return file.uri, *first_ranges(lenient.resources_in(file.content), SHOWN)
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
        payloads = given.page(expiring(published, within, *chosen))
        return "expiring.html", {"within": within, "part": payloads, "cas": None}
    expiries, index = Expiries(published, published.now + within), ResultIndex(published)
    part, cas = given.page(expiries.cas()), []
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
        "part": given.page(each for each in routes if state in (None, each.state)),
    }
