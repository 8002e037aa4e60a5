"""The list of repositories, and each repository's fetches over time."""

from starlette.exceptions import HTTPException
from starlette.requests import Request

from rpvalidator.model.errors import InputError
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import Published
from rpvalidator.store.run_history import fetch_hours
from rpvalidator.web.pages import Content
from rpvalidator.web.paging import part_of
from rpvalidator.web.parameters import Parameters


def listing(request: Request, published: Published) -> Content:
    failed_first = sorted(listings.fetches(published), key=lambda each: each.state != "failed")
    return "repositories.html", {"part": part_of(Parameters(request, "offset"), failed_first)}


def repository(request: Request, published: Published) -> Content:
    """A module's URI may name both an rsync copy and a mirror's, so `via` can choose."""
    given = Parameters(request, "uri", "via", "offset")
    location, via = given.get("uri", str), given.get("via", str)
    if location is None:
        raise InputError("give a repository's URI, as in /repository?uri=rsync://host/module/")
    for fetch in listings.fetches(published):
        if fetch.uri == location and via in (None, fetch.transport):
            hours = list(fetch_hours(published.connection, fetch))
            part = part_of(given, hours)
            return "repository.html", {"fetch": fetch, "hours": hours, "part": part}
    raise HTTPException(404, f"the last run did not use the repository {location}")
