"""`rpvalidator validate`."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import click

from rpvalidator.cli.mrt_dumps import Dump, is_dump
from rpvalidator.cli.options import ASN, PATH, PREFIX, query_options
from rpvalidator.cli.output import last_result, print_table, say, style_or_default
from rpvalidator.cli.route_files import listed_routes, opened
from rpvalidator.cli.verify_path import ROLE
from rpvalidator.export.validity import route_validity, validated_route
from rpvalidator.export.verdicts import COLUMNS, OriginChecker, Row, rows_as_csv, rows_as_json
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.routing import aspa
from rpvalidator.routing.routes import BadRow, Route
from rpvalidator.store import payloads
from rpvalidator.store.published import Published

_BAD_INPUT = 2
_BAD_ROWS_NAMED = 100


@click.command("validate")
@click.argument("prefix", type=PREFIX, required=False)
@click.argument("asn", type=ASN, required=False)
@click.option(
    "--input", "-i", "source", type=PATH, metavar="FILE", help="A list or MRT dump; - for stdin."
)
@click.option("--only-invalid", is_flag=True, help="List the invalid routes, and count them all.")
@click.option("--from", "role", type=ROLE, help="Check a dump's paths: what its neighbours are.")
@click.option("--local-as", type=ASN, help="The AS of the router that wrote the dump.")
@query_options
def command(
    prefix: Prefix | None,
    asn: int | None,
    source: Path | None,
    only_invalid: bool,
    role: str | None,
    local_as: int | None,
    style: str | None,
    data_dir: Path,
) -> int:
    """Give the origin state (RFC 6811) of a route, or of every route in a file.

    A list is CSV, JSON or lines of `prefix => asn`. Exit 2 means that some of its rows were bad.
    """
    style = style_or_default(style)
    for_dumps = role is not None or local_as is not None
    if source is None and prefix is not None and asn is not None:
        if only_invalid or for_dumps:
            raise click.UsageError("--only-invalid, --from and --local-as go with --input")
        with last_result(data_dir) as published:
            _print_route(published, prefix, asn, style)
        return 0
    if source is None or prefix is not None:
        raise click.UsageError("give either a prefix and an AS number, or --input FILE")

    name = "standard input" if source == Path("-") else str(source)
    try:
        with last_result(data_dir) as published, opened(source) as (start, stream):
            report = _Report(published, name, style, only_invalid)
            if is_dump(start):
                report.on_dump(Dump(stream), aspa.Role(role) if role else None, local_as)
            elif for_dumps:
                raise InputError("this is not an MRT dump; leave out --from and --local-as")
            else:
                report.on_list(listed_routes(start, stream))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return _BAD_INPUT if report.bad_rows else 0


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


def _print_rows(rows: Iterable[Row], further: Sequence[str], style: str) -> None:
    if style == "table":
        cells = (
            (str(prefix), "none" if origin is None else f"AS{origin}", *verdict, *more)
            for prefix, origin, verdict, more in rows
        )
        print_table((*COLUMNS, *further), cells)
    else:
        sys.stdout.writelines((rows_as_json if style == "json" else rows_as_csv)(rows, further))
    sys.stdout.flush()


class _Report:
    """Rows on standard output as they are judged, and then the totals on standard error."""

    def __init__(self, published: Published, name: str, style: str, only_invalid: bool) -> None:
        self._published, self._name, self._style = published, name, style
        self._only_invalid = only_invalid
        self._checker = OriginChecker(published)
        self._path_states: Counter[str] = Counter()
        self._without_origin = 0
        self.bad_rows = 0

    def on_list(self, routes: Iterator[Route | BadRow]) -> None:
        first = list(islice(routes, 1))  # so that a file which is no list prints nothing
        _print_rows(self._listed(chain(first, routes)), (), self._style)
        left_out = f"; {counted(self.bad_rows, 'bad row')} left out" if self.bad_rows else ""
        say(self._checker.summary() + left_out)

    def _listed(self, routes: Iterable[Route | BadRow]) -> Iterator[Row]:
        for route in routes:
            if isinstance(route, BadRow):
                self.bad_rows += 1
                if self.bad_rows <= _BAD_ROWS_NAMED:
                    say(f"rpvalidator: {self._name}: line {route.line}: {route.problem}")
                continue
            prefix, origin = route
            verdict = self._checker.verdict(prefix, origin)
            if not self._only_invalid or verdict[0] == "invalid":
                yield prefix, origin, verdict, ()

    def on_dump(self, dump: Dump, role: aspa.Role | None, local_as: int | None) -> None:
        further = ["peer_asn", "peer_ip", "as_path"]
        further += ["aspa_state", "aspa_description"] if role else []
        _print_rows(self._dumped(dump, role, local_as), further, self._style)
        say(self._checker.summary())
        if role:
            states = ("valid", "invalid", "unknown", "internal")
            say("Paths: " + ", ".join(f"{self._path_states[each]:,} {each}" for each in states))
        warnings = dump.losses
        if self._without_origin:
            what = counted(self._without_origin, "local route")
            warnings.append(f"no VRP can match {what} until --local-as gives the origin")
        for warning in warnings:
            say(f"rpvalidator: warning: {self._name}: {warning}")

    def _dumped(self, dump: Dump, role: aspa.Role | None, local_as: int | None) -> Iterator[Row]:
        providers = aspa.providers_by_customer(payloads.aspas(self._published))

        @lru_cache(maxsize=100_000)
        def verify(path: str, sender: aspa.Role, neighbor: int) -> tuple[str, str | None]:
            validity = aspa.verify_path(aspa.parse_path(path), sender, providers, neighbor)
            return validity.state, validity.description if validity.reason else None

        for prefix, origin, local, path, peer_asn, peer_ip in dump:
            if local:
                origin = local_as
                self._without_origin += local_as is None
            verdict = self._checker.verdict(prefix, origin)
            of_path: tuple[str | None, ...] = ()
            if role:
                # The draft is for external sessions. A speaker dumps its own routes as AS0's.
                internal = peer_asn in (0, local_as)
                of_path = (None, None) if internal else verify(path, role, peer_asn)
                self._path_states[of_path[0] or "internal"] += 1
            if not self._only_invalid or "invalid" in (verdict[0], *of_path):
                yield prefix, origin, verdict, (peer_asn, peer_ip, path, *of_path)
