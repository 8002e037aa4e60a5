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
from rpvalidator.store.result import history, reports
from rpvalidator.store.result.published import Published

T = TypeVar("T")

_ROWS = 100
_TRACES = 25

_TEMPLATES = environment(PackageLoader("rpvalidator.server.web"))


class Part(NamedTuple, Generic[T]):
    """One page of a long list, with the links to its neighbours."""

    rows: list[T]
    previous: str | None
    next: str | None


def render(request: Request, template: str, status: int = 200, **values: object) -> Response:
    page = _TEMPLATES.get_template(template).render(
        here=request.url.path.removeprefix("/"), q=request.query_params.get("q", ""), **values
    )
    return HTMLResponse(page, status)


class Pages:
    def __init__(self, state: State) -> None:
        self._state = state
        self.by_path = {
            "/": self.overview,
            "/search": self.search,
            "/warnings": self.warnings,
            "/repositories": self.repositories,
            "/changes": self.changes,
        }

    def overview(self, request: Request, published: Published) -> Response:
        state, fetches = self._state, reports.fetches(published)
        return self._render(
            request,
            published,
            "overview.html",
            sync_failure=state.sync_process and state.sync_process.failure,
            repositories=len(fetches),
            failing=sum(each.state == "failed" for each in fetches),
            chart=chart_of(vrps_over_time(published)),
            cache_version=state.routers.cache_version,
            routers=[each for each in state.routers.cap.clients() if not each.is_idle],
            clock=time.time(),
        )

    def search(self, request: Request, published: Published) -> Response:
        given = Parameters(request, "q", "more_specifics")
        query, origin = _parse_search(request.query_params.get("q", ""))
        is_prefix = isinstance(query, Prefix)
        more_specifics = is_prefix and given.flag("more_specifics")
        validity = None
        if isinstance(query, Prefix) and origin is not None:
            validity = route_validity(published, query, origin)
        answer = explain(published, query, more_specifics=more_specifics, most=_TRACES)
        return self._render(
            request,
            published,
            "search.html",
            query=query,
            origin=origin,
            validity=validity,
            can_widen=is_prefix and origin is None and not more_specifics,
            answer=replace(answer, findings=()),  # a repository may have thousands
            found=answer.findings[:_ROWS],
            unshown=len(answer.findings[_ROWS:]),
        )

    def warnings(self, request: Request, published: Published) -> Response:
        given = Parameters(request, *FINDING_FILTERS, "offset")
        letters = Counter(each.letter for each in reports.findings(published) if each.letter)
        return self._render(
            request,
            published,
            "warnings.html",
            letters=sorted(letters.items()),
            filters=[(name, given.get(name, str)) for name in FINDING_FILTERS],
            part=_part(request, given, chosen_findings(given, published)),
        )

    def repositories(self, request: Request, published: Published) -> Response:
        failed_first = sorted(reports.fetches(published), key=lambda each: each.state != "failed")
        part = _part(request, Parameters(request, "offset"), failed_first)
        return self._render(request, published, "repositories.html", part=part)

    def changes(self, request: Request, published: Published) -> Response:
        given, connection = Parameters(request, "run", "offset"), published.connection
        number = given.number("run")
        if number is None:
            chart = chart_of(vrps_over_time(published))
            part = _part_from(request, given, partial(runs.runs_after_skipping, connection))
            return self._render(request, published, "runs.html", chart=chart, part=part)
        chosen = runs.past_run(connection, number)
        if chosen is None:
            oldest = runs.oldest_run_id(connection)
            raise InputError(f"the history has runs {oldest} to {published.run.id}, not {number}")
        changes = _part(request, given, history.net_changes(published, number - 1, number))
        return self._render(request, published, "changes.html", chosen=chosen, part=changes)

    def _render(
        self, request: Request, published: Published, template: str, **values: object
    ) -> Response:
        when, ailment = published.validated_when, self._state.ailment(published)
        return render(
            request, template, 200, run=published.run, when=when, ailment=ailment, **values
        )


def _parse_search(text: str) -> tuple[Query, int | None]:
    """A prefix and an AS, in either order, are a route: the prefix, and its origin."""
    words = text.replace(",", " ").split()
    if len(words) != 2 or words[0].lower() == "as" or "://" in text:
        return parse_query(text), None
    match tuple(map(parse_query, words)):
        case (Prefix() as prefix, int(origin)) | (int(origin), Prefix() as prefix):
            return prefix, origin
    raise InputError("give one prefix, AS or URI, or a route such as 192.0.2.0/24 AS64496")


def _part(request: Request, given: Parameters, rows: Iterable[T]) -> Part[T]:
    return _part_from(request, given, lambda offset: islice(rows, offset, None))


def _part_from(
    request: Request, given: Parameters, rows_from: Callable[[int], Iterable[T]]
) -> Part[T]:
    def link(start: int) -> str:
        return "?" + request.url.include_query_params(offset=start).query

    offset = given.number("offset") or 0
    found = list(islice(rows_from(offset), _ROWS + 1))
    previous = link(max(0, offset - _ROWS)) if offset else None
    return Part(found[:_ROWS], previous, link(offset + _ROWS) if found[_ROWS:] else None)
