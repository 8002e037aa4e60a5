"""The answer to the search box: a route's state, and the explanation of a prefix, AS or URI."""

import re
from contextlib import suppress
from dataclasses import replace

from starlette.requests import Request

from rpvalidator.explain.by_payload import explain
from rpvalidator.explain.explanation import Explanation
from rpvalidator.explain.question import is_only_asserted, parse_question
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import parse_time
from rpvalidator.routes.one_route import route_validity
from rpvalidator.routes.timeline import Period, TooLongError, timeline
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published
from rpvalidator.web.pages import Content
from rpvalidator.web.paging import ROWS
from rpvalidator.web.parameters import Parameters

_TRACES = 25
_TIME = re.compile(r"(?i)\s(?:at\s|@)?\s{0,9}(\d{4}-\d\d-\d\d.*)")
_EXAMPLE = "192.0.2.0/24 AS64496 at 2026-01-31T02:30Z"


def search(request: Request, published: Published) -> Content:
    given = Parameters(request, "q", "more_specifics", "at")
    text, at = _split_off_time(request.query_params.get("q", ""))
    at = given.get("at", parse_time) if at is None else at
    query, origin, is_route = parse_question(text)
    if at is not None and not isinstance(query, Prefix):
        raise InputError(f"a time goes with a prefix or a route, as in {_EXAMPLE}")
    then = published if at is None else as_of(published, at)
    is_prefix = isinstance(query, Prefix)
    more_specifics = is_prefix and given.flag("more_specifics")
    validity, covering = None, None
    periods: list[Period] = []
    if isinstance(query, Prefix):
        if is_route:
            validity = route_validity(then.whole(), query, origin)
        elif origin is not None or at is not None:
            covering = list(served_payloads.vrps(then, prefix=query))
        with suppress(TooLongError):
            periods = timeline(published, query, origin if is_route else None)
    answer = explain(published, query, more_specifics=more_specifics, most=_TRACES)
    template, values = explanation_page(answer)
    return template, values | {
        "query": query,
        "origin": origin,
        "at": at,
        "periods": periods[-ROWS:],
        "earlier_periods": len(periods[:-ROWS]),
        "validity": validity,
        "is_only_asserted": validity and is_only_asserted(validity),
        "covering": covering,
        "can_widen": is_prefix and origin is None and not more_specifics,
    }


def _split_off_time(text: str) -> tuple[str, int | None]:
    found = _TIME.search(text)
    return (text[: found.start()], parse_time(found[1])) if found else (text, None)


def explanation_page(answer: Explanation) -> Content:
    return (
        "search.html",
        {
            "answer": replace(answer, findings=()),  # a repository may have thousands
            "found": answer.findings[:ROWS],
            "unshown": len(answer.findings[ROWS:]),
            **dict.fromkeys(("validity", "covering", "can_widen", "at", "periods")),
        },
    )
