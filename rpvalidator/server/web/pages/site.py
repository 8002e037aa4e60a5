"""The path of each page, and what all pages share."""

from collections.abc import Callable

from jinja2 import PackageLoader
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from rpvalidator.model.times import NEVER
from rpvalidator.report.html import environment
from rpvalidator.server.web.pages import (
    Content,
    payloads,
    repositories,
    runs,
    search,
    tree,
    troubles,
)
from rpvalidator.server.web.state import State
from rpvalidator.store.result.published import Published

Page = Callable[[Request, Published], Content]

# Each export format's name is a path too, so no page may take one.
PAGES: dict[str, Page] = {
    "/": runs.overview,
    "/changes": runs.changes,
    "/search": search.search,
    "/vrps": payloads.vrps,
    "/aspas": payloads.aspas,
    "/keys": payloads.keys,
    "/ca": tree.ca,
    "/object": tree.decoded_object,
    "/warnings": troubles.warnings,
    "/expiring": troubles.lapses,
    "/watched": troubles.watched,
    "/repositories": repositories.listing,
    "/repository": repositories.repository,
}

_TEMPLATES = environment(PackageLoader("rpvalidator.server.web"))
_TEMPLATES.globals |= {"is_served": True, "NEVER": NEVER}


def render(request: Request, template: str, status: int = 200, **values: object) -> Response:
    page = _TEMPLATES.get_template(template).render(
        here=request.url.path.removeprefix("/"), asked=request.query_params, **values
    )
    return HTMLResponse(page, status)


def page_view(state: State, page: Page) -> Callable[[Request, Published], Response]:
    """Every page also shows the run and the server's health."""

    def view(request: Request, published: Published) -> Response:
        template, values = page(request, published)
        values.update(run=published.run, when=published.validated_when, now=published.now)
        values.update(health=state.health(published), routers=state.routers)
        return render(request, template, 200, **values)

    return view
