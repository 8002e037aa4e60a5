"""The path of each page, and what all pages share."""

from collections.abc import Callable

from jinja2 import PackageLoader
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from rpvalidator.model.errors import InputError
from rpvalidator.model.text import suggestion
from rpvalidator.model.times import NEVER
from rpvalidator.monitoring.report.html import environment
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result.published import Published
from rpvalidator.web.pages import Content, details, lists
from rpvalidator.web.running_server import RunningServer

Page = Callable[[Request, Published], Content]

# Each export format's name is a path too, so no page may take one.
PAGES: dict[str, Page] = {
    "/": lists.overview,
    "/changes": lists.changes,
    "/search": details.search,
    "/vrps": lists.vrps,
    "/aspas": lists.aspas,
    "/keys": lists.keys,
    "/ca": details.ca,
    "/object": details.decoded_object,
    "/warnings": lists.warnings,
    "/expiring": lists.lapses,
    "/watched": lists.watched,
    "/repositories": lists.repositories,
    "/repository": lists.repository,
}
# Each has a template of its own name, whose block `form` needs only the run.
_WITH_FORM = ("/vrps", "/aspas", "/keys", "/warnings", "/expiring", "/watched")

_TEMPLATES = environment(PackageLoader("rpvalidator.web"))
_TEMPLATES.globals |= {"NEVER": NEVER, "ASSERTED_BY": ASSERTED_BY}


def render(request: Request, template: str, status: int = 200, **values: object) -> Response:
    here = request.url.path.removeprefix("/")
    root = "../" * here.count("/") or "./"  # a mistyped path may be of any depth
    shared = {"here": here, "root": root, "asked": request.query_params}
    return HTMLResponse(_TEMPLATES.get_template(template).render(shared | values), status)


def not_found(request: Request, reason: str) -> Response:
    if (path := request.url.path) not in PAGES:
        reason = f"there is no page {path}; {suggestion(path, PAGES) or 'choose one above'}"
    return render(request, "refusal.html", 404, code=404, reason=reason, layout="site.html")


def page_view(state: RunningServer, page: Page) -> Callable[[Request, Published], Response]:
    """Every page also shows the run and the server's health."""

    def view(request: Request, published: Published) -> Response:
        path, status = request.url.path, 200
        try:
            template, values = page(request, published)
        except InputError as error:
            layout = f"{path[1:]}.html" if path in _WITH_FORM else "site.html"
            template, status = "refusal.html", 400
            values = {"code": status, "reason": str(error), "layout": layout}
        values.update(run=published.run, when=published.validated_when, now=published.now)
        values.update(health=state.health(published), routers=state.routers)
        return render(request, template, status, **values)

    return view
