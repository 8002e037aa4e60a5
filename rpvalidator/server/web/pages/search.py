"""The answer to the search box: a route's state, and the explanation of a prefix, AS or URI."""

from dataclasses import replace

from starlette.requests import Request

from rpvalidator.explain.by_payload import Query, explain, parse_query
from rpvalidator.explain.explanation import Explanation
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.check_one import route_validity
from rpvalidator.server.web.pages.paging import ROWS, Content
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.store.result import payloads
from rpvalidator.store.result.published import Published

_TRACES = 25


def search(request: Request, published: Published) -> Content:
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
    template, values = explanation_page(answer)
    return template, values | {
        "query": query,
        "origin": origin,
        "validity": validity,
        "covering": covering,
        "can_widen": is_prefix and origin is None and not more_specifics,
    }


def explanation_page(answer: Explanation) -> Content:
    return (
        "search.html",
        {
            "answer": replace(answer, findings=()),  # a repository may have thousands
            "found": answer.findings[:ROWS],
            "unshown": len(answer.findings[ROWS:]),
            **dict.fromkeys(("validity", "covering", "can_widen")),
        },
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
