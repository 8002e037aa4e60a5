"""`rpvalidator validate`."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import click

from rpvalidator.cli.options import ASN, FILE, PREFIX, choice, input_name, query_options
from rpvalidator.cli.output import last_result, print_table, say
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.routes import aspa
from rpvalidator.routes.check_list import DumpCheck, ListCheck
from rpvalidator.routes.check_one import route_validity, validated_route
from rpvalidator.routes.columns import BadRow, Route
from rpvalidator.routes.files import listed_routes, opened
from rpvalidator.routes.mrt_dumps import Dump, is_dump
from rpvalidator.routes.route_states import COLUMNS, Row, rows_as_csv, rows_as_json
from rpvalidator.store.result.published import Published

_BAD_INPUT = 2


@click.command("validate")
@click.argument("prefix", type=PREFIX, required=False)
@click.argument("asn", type=ASN, required=False)
@click.option("--input", "-i", "source", type=FILE, help="A list or MRT dump; - for stdin.")
@click.option("--only-invalid", is_flag=True, help="List only invalid routes, but count all.")
@click.option(
    "--from",
    "role",
    type=choice(aspa.Role),
    help="Also check a dump's AS paths against the ASPAs. Every neighbour gets this role.",
)
@click.option("--local-as", type=ASN, help="The AS of the router that wrote the dump.")
@query_options
def command(
    prefix: Prefix | None,
    asn: int | None,
    source: Path | None,
    only_invalid: bool,
    role: str | None,
    local_as: int | None,
    style: str,
    data_dir: Path,
) -> int:
    """Give the origin state (RFC 6811) of a route, or of every route in a file.

    A list is CSV, JSON or lines of `prefix => asn`. Exit 2 means that some of its rows were bad.
    """
    for_dumps = role is not None or local_as is not None
    if source is None and prefix is not None and asn is not None:
        if only_invalid or for_dumps:
            raise click.UsageError("--only-invalid, --from and --local-as go with --input")
        with last_result(data_dir) as published:
            _print_route(published, prefix, asn, style)
        return 0
    if source is None or prefix is not None:
        raise click.UsageError("give either a prefix and an AS number, or --input FILE")

    name = input_name(source)
    try:
        with last_result(data_dir) as published, opened(source) as (start, stream):
            if is_dump(start):
                sender = aspa.Role(role) if role else None
                dump = DumpCheck(
                    published, Dump(stream), sender, local_as, only_invalid=only_invalid
                )
                _print_dump(dump, name, style)
                return 0
            if for_dumps:
                raise InputError("this is not an MRT dump; leave out --from and --local-as")
            check = ListCheck(published, only_invalid=only_invalid)
            _print_list(check, listed_routes(start, stream), name, style)
            return _BAD_INPUT if check.bad_rows else 0
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _print_route(published: Published, prefix: Prefix, asn: int, style: str) -> None:
    if style == "json":
        print(json.dumps(validated_route(published, prefix, asn), indent=2))
        return
    validity = route_validity(published, prefix, asn)
    _print_rows([(prefix, asn, (validity.state, validity.reason), ())], (), style)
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
    if style == "table":
        cells = (
            (str(prefix), "none" if origin is None else f"AS{origin}", *state, *more)
            for prefix, origin, state, more in rows
        )
        print_table((*COLUMNS, *more_columns), cells)
    else:
        render = rows_as_json if style == "json" else rows_as_csv
        sys.stdout.writelines(render(rows, more_columns))
    sys.stdout.flush()


def _print_list(check: ListCheck, routes: Iterator[Route | BadRow], name: str, style: str) -> None:
    def name_bad_row(row: BadRow) -> None:
        say(f"rpvalidator: {name}: line {row.line}: {row.message}")

    first = list(islice(routes, 1))  # so that nothing is printed if the file is not a list
    _print_rows(check.rows(chain(first, routes), name_bad_row), (), style)
    say(check.summary())


def _print_dump(check: DumpCheck, name: str, style: str) -> None:
    _print_rows(check.rows(), check.further_columns, style)
    for summary in check.summaries():
        say(summary)
    for warning in check.warnings():
        say(f"rpvalidator: warning: {name}: {warning}")
