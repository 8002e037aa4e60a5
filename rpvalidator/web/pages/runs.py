"""The overview of the last run, and what each run changed."""

import time

from starlette.requests import Request

from rpvalidator.model.errors import InputError
from rpvalidator.model.times import NEVER
from rpvalidator.monitoring.report.chart import chart_of, vrps_over_time
from rpvalidator.monitoring.watch.listing import listed_routes
from rpvalidator.store import run_history
from rpvalidator.store.result import browsing, listings, provenance
from rpvalidator.store.result.listings import slurm_share
from rpvalidator.store.result.published import Published
from rpvalidator.web.pages import Content
from rpvalidator.web.paging import part_of
from rpvalidator.web.parameters import Parameters


def overview(request: Request, published: Published) -> Content:
    fetches = listings.fetches(published)
    return "overview.html", {
        "watched": listed_routes(published),
        "slurm": slurm_share(published),
        "repositories": len(fetches),
        "failing": sum(each.state == "failed" for each in fetches),
        "chart": chart_of(vrps_over_time(published)),
        "certificates": {each.ta: each.name for each in provenance.anchor_points(published)},
        "clock": time.time(),
    }


def changes(request: Request, published: Published) -> Content:
    given, connection = Parameters(request, "run", "offset"), published.connection
    number = given.number("run")
    if number is None:
        part = part_of(given, run_history.runs_since(connection, -NEVER))
        return "runs.html", {
            "chart": chart_of(vrps_over_time(published)),
            "part": part,
            "others": browsing.other_changes(published, (each.id for each in part.rows)),
        }
    chosen = run_history.past_run(connection, number)
    if chosen is None:
        oldest = run_history.oldest_run_id(connection)
        raise InputError(f"the history has runs {oldest} to {published.run.id}, not {number}")
    found = browsing.changes(published, number)
    return "changes.html", {"chosen": chosen, "part": part_of(given, found)}
