"""`rpvalidator validate`."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import click

from rpvalidator.cli.options import at_option, input_name, local_as_option, query_options
from rpvalidator.cli.output import last_result, print_table, say
from rpvalidator.cli.route_lists import print_routes
from rpvalidator.cli.value_types import FILE, choice
from rpvalidator.model.errors import InputError, naming
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.routes import aspa
from rpvalidator.routes.many_routes import DumpCheck, ListCheck
from rpvalidator.routes.one_route import announced_prefix, route_validity, validated_route
from rpvalidator.routes.readers.columns import BadRow, Entry
from rpvalidator.routes.readers.mrt_dumps import Dump, is_dump
from rpvalidator.routes.readers.opening import opened, text_entries
from rpvalidator.routes.readers.recognition import KNOWN_FORMS
from rpvalidator.routes.route_states import Row
from rpvalidator.store.result.published import Published

_BAD_INPUT = 2


@click.command("validate")
@click.argument("words", nargs=-1, metavar="[PREFIX ASN]")
@click.option("--prefix", "-p", "prefixes", multiple=True, metavar="PREFIX", help="The route.")
@click.option("--asn", "-a", "asns", multiple=True, metavar="ASN", help="The route's origin.")
@click.option("--input", "-i", "source", type=FILE, help="A list or table of routes; - for stdin.")
@click.option("--only-invalid", is_flag=True, help="List only invalid routes, but count all.")
@click.option(
    "--from",
    "role",
    type=choice(aspa.Role),
    help="Also check an MRT dump's AS paths against the ASPAs. Every neighbour gets this role.",
)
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
    role: str | None,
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

    name = input_name(source)
    with last_result(data_dir, at) as published, naming(name), opened(source) as (start, stream):
        if is_dump(start):
            sender = aspa.Role(role) if role else None
            dump = DumpCheck(published, Dump(stream), sender, local_as, only_invalid=only_invalid)
            _print_dump(dump, name, style)
            return _BAD_INPUT if dump.bad_rows else 0
        if role is not None:
            raise InputError("this is not an MRT dump; leave out --from")
        check = ListCheck(published, only_invalid=only_invalid)
        _print_list(check, text_entries(start, stream, local_as), name, style)
        return _BAD_INPUT if check.bad_rows else 0


def _is_address(word: str) -> bool:
    """An AS number has at most one dot."""
    return "/" in word or ":" in word or word.count(".") > 1


def _print_route(published: Published, prefix: Prefix, asn: int, style: str) -> None:
    if style == "json":
        print(json.dumps(validated_route(published, prefix, asn), indent=2))
        return
    validity = route_validity(published, prefix, asn)
    _print_rows([(prefix, asn, (validity.state, validity.reason))], (), style)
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


def _print_rows(rows: Iterable[Row], more_columns: Sequence[str], style: str) -> None:
    print_routes(rows, ("state", "reason", *more_columns), style)


def _print_list(check: ListCheck, routes: Iterator[Entry], name: str, style: str) -> None:
    def name_bad_row(row: BadRow) -> None:
        say(f"rpvalidator: {name}: line {row.line}: {row.message}")

    first = list(islice(routes, 1))  # so that nothing is printed if the file is not a list
    _print_rows(check.rows(chain(first, routes), name_bad_row), (), style)
    if check.has_only_bad_rows:
        say(f"rpvalidator: {name}: no route could be read. {KNOWN_FORMS}")
    say(check.summary())


def _print_dump(check: DumpCheck, name: str, style: str) -> None:
    _print_rows(check.rows(), check.further_columns, style)
    for summary in check.summaries():
        say(summary)
    for warning in check.warnings():
        say(f"rpvalidator: warning: {name}: {warning}")
