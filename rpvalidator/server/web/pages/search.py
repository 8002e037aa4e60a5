"""The answer to the search box: a route's state, and the explanation of a prefix, AS or URI."""

from dataclasses import replace

from starlette.requests import Request

from rpvalidator.explain.by_payload import explain
from rpvalidator.explain.explanation import Explanation
from rpvalidator.explain.question import is_only_asserted, parse_question
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.check_one import route_validity
from rpvalidator.server.web.pages import Content
from rpvalidator.server.web.paging import ROWS
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.store.result import payloads
from rpvalidator.store.result.published import Published

_TRACES = 25


def search(request: Request, published: Published) -> Content:
    given = Parameters(request, "q", "more_specifics")
    query, origin, is_route = parse_question(request.query_params.get("q", ""))
    is_prefix = isinstance(query, Prefix)
    more_specifics = is_prefix and given.flag("more_specifics")
    validity, covering = None, None
    if isinstance(query, Prefix) and origin is not None:
        if is_route:
            validity = route_validity(published.whole(), query, origin)
        else:
            covering = list(payloads.vrps(published, prefix=query))
    answer = explain(published, query, more_specifics=more_specifics, most=_TRACES)
    template, values = explanation_page(answer)
    return template, values | {
        "query": query,
        "origin": origin,
        "validity": validity,
        "is_only_asserted": validity and is_only_asserted(validity),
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
