"""`rpvalidator timeline`."""

from pathlib import Path

import click

from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import last_result, print_records
from rpvalidator.cli.value_types import ASN
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import parse_since
from rpvalidator.routes.one_route import announced_prefix
from rpvalidator.routes.timeline import Period, period_record, timeline


@click.command("timeline")
@click.argument("prefix")
@click.argument("asn", type=ASN, required=False)
@click.option("--since", metavar="WHEN", help="A duration or a time.  [default: all the history]")
@query_options
def command(prefix: str, asn: int | None, since: str | None, style: str, data_dir: Path) -> None:
    """List the periods of a route, oldest first, each with its cause.

    A period ends when the VRPs that cover PREFIX change. With ASN, it has the route's origin state.
    """
    with last_result(data_dir, to_examine=True) as published:
        start = 0 if since is None else parse_since(since, published.now)
        route = Prefix.parse(prefix) if asn is None else announced_prefix(published, prefix)
        periods = timeline(published, route, asn, start)
    columns = ("from", "until", *(() if asn is None else ("state",)), "vrps", "cause", "cause_uri")
    print_records(map(period_record if style == "json" else _row, periods), columns, style)


def _row(period: Period) -> dict[str, object]:
    vrps = ", ".join(f"AS{asn} {prefix}-{most}" for asn, prefix, most in period.vrps or ())
    return {**period_record(period), "vrps": period.state if period.vrps is None else vrps}
