"""The web pages. They extend the report's templates, and link to each other by relative paths."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from jinja2 import PackageLoader
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from rpvalidator.explain.by_payload import Query, explain, parse_query
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.report.chart import chart_of, vrps_over_time
from rpvalidator.report.html import environment
from rpvalidator.routes.check_one import route_validity
from rpvalidator.server.web.api import FINDING_FILTERS, chosen_findings
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.server.web.state import State
from rpvalidator.store import runs
from rpvalidator.store.result import history, payloads, reports
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.slurm_share import slurm_share
from rpvalidator.watch.listing import listed_routes

T = TypeVar("T")
Content = tuple[str, dict[str, object]]  # a template and its values
Page = Callable[[Request, Published, State], Content]

_ROWS = 100
_TRACES = 25

_TEMPLATES = environment(PackageLoader("rpvalidator.server.web"))


class Part(NamedTuple, Generic[T]):
    """One page of a long list, with links to the previous and next pages."""

    rows: list[T]
    previous: str | None
    next: str | None


def render(request: Request, template: str, status: int = 200, **values: object) -> Response:
    page = _TEMPLATES.get_template(template).render(
        here=request.url.path.removeprefix("/"), q=request.query_params.get("q", ""), **values
    )
    return HTMLResponse(page, status)


def page_view(state: State, page: Page) -> Callable[[Request, Published], Response]:
    """Every page also shows the run and the server's health."""

    def view(request: Request, published: Published) -> Response:
        template, values = page(request, published, state)
        values.update(run=published.run, when=published.validated_when)
        return render(request, template, 200, health=state.health(published), **values)

    return view


def _overview(request: Request, published: Published, state: State) -> Content:
    fetches = reports.fetches(published)
    return "overview.html", {
        "watched": listed_routes(published),
        "slurm": slurm_share(published),
        "repositories": len(fetches),
        "failing": sum(each.state == "failed" for each in fetches),
        "chart": chart_of(vrps_over_time(published)),
        "cache_version": state.routers.cache_version,
        "routers": [each for each in state.routers.cap.clients() if not each.is_idle],
        "clock": time.time(),
    }


def _search(request: Request, published: Published, state: State) -> Content:
    given = Parameters(request, "q", "more_specifics")
    query, origin = _parse_search(request.query_params.get("q", ""))
    is_prefix = isinstance(query, Prefix)
    more_specifics = is_prefix and given.flag("more_specifics")
    validity, covering = None, None
    if isinstance(query, Prefix) and origin is not None:
        if "/" in request.query_params["q"]:
            validity = route_validity(published, query, origin)
        else:  # an address is not a route, and as one it would seem invalid
            covering = list(payloads.vrps(published, prefix=query))
    answer = explain(published, query, more_specifics=more_specifics, most=_TRACES)
    return (
        "search.html",
        {
            "query": query,
            "origin": origin,
            "validity": validity,
            "covering": covering,
            "can_widen": is_prefix and origin is None and not more_specifics,
            "answer": replace(answer, findings=()),  # a repository may have thousands
            "found": answer.findings[:_ROWS],
            "unshown": len(answer.findings[_ROWS:]),
        },
    )


def _warnings(request: Request, published: Published, state: State) -> Content:
    given = Parameters(request, *FINDING_FILTERS, "offset")
    letters = Counter(each.letter for each in reports.findings(published) if each.letter)
    return "warnings.html", {
        "letters": sorted(letters.items()),
        "filters": [(name, given.get(name, str)) for name in FINDING_FILTERS],
        "part": _part(given, chosen_findings(given, published)),
    }


def _repositories(request: Request, published: Published, state: State) -> Content:
    failed_first = sorted(reports.fetches(published), key=lambda each: each.state != "failed")
    return "repositories.html", {"part": _part(Parameters(request, "offset"), failed_first)}


def _changes(request: Request, published: Published, state: State) -> Content:
    given, connection = Parameters(request, "run", "offset"), published.connection
    number = given.number("run")
    if number is None:
        part = _part_from(given, partial(runs.runs_after_skipping, connection))
        return "runs.html", {"chart": chart_of(vrps_over_time(published)), "part": part}
    chosen = runs.past_run(connection, number)
    if chosen is None:
        oldest = runs.oldest_run_id(connection)
        raise InputError(f"the history has runs {oldest} to {published.run.id}, not {number}")
    changes = history.net_changes(published, number - 1, number)
    return "changes.html", {"chosen": chosen, "part": _part(given, changes)}


PAGES: dict[str, Page] = {
    "/": _overview,
    "/search": _search,
    "/warnings": _warnings,
    "/repositories": _repositories,
    "/changes": _changes,
}


def _parse_search(text: str) -> tuple[Query, int | None]:
    """A prefix and an AS, in either order, are a route: the prefix, and its origin."""
    words = text.replace(",", " ").split()
    if len(words) != 2 or words[0].lower() == "as" or "://" in text:
        return parse_query(text), None
    match tuple(map(parse_query, words)):
        case (Prefix() as prefix, int(origin)) | (int(origin), Prefix() as prefix):
            return prefix, origin
    raise InputError("give one prefix, AS or URI, or a route such as 192.0.2.0/24 AS64496")


def _part(given: Parameters, rows: Iterable[T]) -> Part[T]:
    return _part_from(given, lambda offset: islice(rows, offset, None))


def _part_from(given: Parameters, rows_from: Callable[[int], Iterable[T]]) -> Part[T]:
    def link(start: int) -> str:
        return "?" + given.request.url.include_query_params(offset=start).query

    offset = given.number("offset") or 0
    found = list(islice(rows_from(offset), _ROWS + 1))
    previous = link(max(0, offset - _ROWS)) if offset else None
    return Part(found[:_ROWS], previous, link(offset + _ROWS) if found[_ROWS:] else None)
