"""`rpvalidator validate`."""

import json
from pathlib import Path

import click

from rpvalidator.cli.options import at_option, local_as_option, query_options
from rpvalidator.cli.output import last_result, print_table, say
from rpvalidator.cli.route_lists import BAD_INPUT, print_routes, role_option, route_list, warn
from rpvalidator.cli.value_types import FILE
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import counted
from rpvalidator.routes.aspa import Role
from rpvalidator.routes.many_routes import ListCheck
from rpvalidator.routes.one_route import announced_prefix, route_validity, validated_route
from rpvalidator.store.result.published import Published


@click.command("validate")
@click.argument("words", nargs=-1, metavar="[PREFIX ASN]")
@click.option("--prefix", "-p", "prefixes", multiple=True, metavar="PREFIX", help="The route.")
@click.option("--asn", "-a", "asns", multiple=True, metavar="ASN", help="The route's origin.")
@click.option("--input", "-i", "source", type=FILE, help="A list or table of routes; - for stdin.")
@click.option("--only-invalid", is_flag=True, help="List only invalid routes, but count all.")
@role_option
@local_as_option
@click.option("--noupdate", "-n", is_flag=True, expose_value=False, hidden=True)  # Routinator's
@at_option
@query_options
def command(
    words: tuple[str, ...],
    prefixes: tuple[str, ...],
    asns: tuple[str, ...],
    source: Path | None,
    only_invalid: bool,
    role: Role | None,
    local_as: int | None,
    style: str,
    at: int | None,
    data_dir: Path,
) -> int:
    """Give the origin state (RFC 6811) of a route, or of every route in a file.

    PREFIX and ASN may come in either order. A file is CSV, JSON, lines of `prefix => asn`, RPSL,
    an MRT dump, or the output of `show ip bgp`, `birdc show route`, `bgpctl show rib` or
    `bgpdump -m`. Exit 2 means that some of it could not be read.
    """
    prefixes += tuple(filter(_is_address, words))
    asns += tuple(word for word in words if not _is_address(word))
    if source is None and (len(words), len(prefixes + asns)) == (2, 2) and len(asns) != 1:
        prefixes, asns = words[:1], words[1:]  # one is mistyped, and its parser will say how
    if (len(prefixes), len(asns)) != ((0, 0) if source else (1, 1)):
        raise click.UsageError("give either a prefix and an AS number, or --input FILE")

    if source is None:
        if only_invalid or role is not None or local_as is not None:
            raise click.UsageError("--only-invalid, --from and --local-as go with --input")
        with last_result(data_dir, at) as published:
            prefix, asn = announced_prefix(published, prefixes[0]), parse_asn(asns[0])
            _print_route(published, prefix, asn, style)
        return 0

    with last_result(data_dir, at) as published, route_list(source, local_as) as routes:
        check = ListCheck(published, routes, role)
        print_routes(check.rows(only_invalid=only_invalid), check.columns, style)
        for summary in check.summaries():
            say(summary)
    if check.without_local_as:
        what = counted(check.without_local_as, "local route")
        warn(source, f"no VRP can match {what} until --local-as gives the origin")
    return BAD_INPUT if routes.losses() else 0


def _is_address(word: str) -> bool:
    """An AS number has at most one dot."""
    return "/" in word or ":" in word or word.count(".") > 1


def _print_route(published: Published, prefix: Prefix, asn: int, style: str) -> None:
    if style == "json":
        print(json.dumps(validated_route(published, prefix, asn), indent=2))
        return
    validity = route_validity(published, prefix, asn)
    print_routes([(prefix, asn, (validity.state, validity.reason))], ("state", "reason"), style)
    covering = [
        (f"AS{vrp.asn}", vrp.prefix, vrp.max_length, vrp.ta, outcome)
        for vrps, outcome in (
            (validity.matched, "matches"),
            (validity.unmatched_length, "the route is longer than maxLength"),
            (validity.unmatched_as, "another origin"),
        )
        for vrp in vrps
    ]
    if covering and style == "table":
        print()
        print_table(("asn", "prefix", "maxLength", "ta", "covering VRP"), covering)
