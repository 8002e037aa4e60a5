"""The watched routes as `watch` and the web page list them, with those in danger first."""

from rpvalidator.model.times import format_time
from rpvalidator.routes.one_route import route_validity
from rpvalidator.store.result.published import Published
from rpvalidator.store.watched import WatchedRoute, watched_routes

FIELDS = ("prefix", "asn", "state", "since", "expires", "cause")


def listed_routes(published: Published) -> list[WatchedRoute]:
    routes = (each for each in watched_routes(published.connection) if each.is_listed)
    current = (_as_of_now(published, each) for each in routes)
    return sorted(current, key=lambda each: (each.state != "invalid", each.cause is None))


def _as_of_now(published: Published, route: WatchedRoute) -> WatchedRoute:
    if route.expires is None or route.expires >= published.now:
        return route
    state = route_validity(published, route.prefix, route.asn).state
    cause = "its VRP has expired since the last run; run `rpvalidator sync`"
    return route._replace(state=state, since=route.expires, expires=None, cause=cause)


def route_record(route: WatchedRoute) -> dict[str, object]:
    values = str(route.prefix), route.asn, route.state, format_time(route.since)
    return dict(zip(FIELDS, (*values, route.expires, route.cause), strict=True))
