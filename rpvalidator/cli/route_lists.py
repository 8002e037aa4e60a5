"""What `validate --input` and `what-if` share."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from pathlib import Path

import click

from rpvalidator.cli.options import input_name
from rpvalidator.cli.output import print_table, say
from rpvalidator.cli.value_types import choice
from rpvalidator.export.json_csv import csv_cell
from rpvalidator.model.errors import naming
from rpvalidator.model.resources import format_address
from rpvalidator.model.streaming import in_batches, json_array
from rpvalidator.model.text import counted
from rpvalidator.routes.aspa import Role
from rpvalidator.routes.many_routes import RouteList, Row
from rpvalidator.routes.readers.opening import opened

BAD_INPUT = 2

role_option = click.option(
    "--from",
    "role",
    type=choice(Role),
    callback=lambda context, option, name: name and Role(name),
    help="Also check the AS paths against the ASPAs. Every neighbour gets this role.",
)

_remembered = lru_cache(maxsize=1 << 14)  # states, neighbours and paths recur


@contextmanager
def route_list(source: Path, local_as: int | None) -> Iterator[RouteList]:
    """Every fault and warning names the file."""
    name = input_name(source)
    with naming(name), opened(source) as (start, stream):
        routes = RouteList(start, stream, local_as, lambda row: say(f"rpvalidator: {name}: {row}"))
        yield routes
    if routes.dump and routes.dump.other_records:
        skipped = counted(routes.dump.other_records, "record")
        warn(source, f"skipped {skipped} of types other than IPv4 and IPv6 unicast")


def warn(source: Path, message: str) -> None:
    say(f"rpvalidator: warning: {input_name(source)}: {message}")


def print_routes(rows: Iterable[Row], further: Sequence[str], style: str, mark: str = "AS") -> None:
    """`further` names the columns after the origin. In CSV, `mark` precedes the origin."""
    columns = ("prefix", "asn", *further)
    if style == "json":
        dumps, keys = _remembered(json.dumps), "".join(f', "{name}": {{}}' for name in further)
        ending = _remembered(lambda cells: keys.format(*map(dumps, cells)))
        objects = (
            f'{{"prefix": "{format_address(width, address)}/{length}", '
            f'"asn": {"null" if origin is None else origin}{ending(cells)}}}'
            for (width, address, length), origin, cells in rows
        )
        sys.stdout.writelines(chain(json_array(objects), "\n"))
    elif style == "csv":
        text = _remembered(lambda cell: "" if cell is None else csv_cell(str(cell)))
        ending = _remembered(lambda cells: ",".join(map(text, cells)))
        lines = (
            f"{format_address(width, address)}/{length},"
            f"{'' if origin is None else f'{mark}{origin}'},{ending(cells)}\n"
            for (width, address, length), origin, cells in rows
        )
        sys.stdout.writelines(chain([",".join(columns), "\n"], in_batches(lines)))
    else:
        table = (
            (str(prefix), "none" if origin is None else f"AS{origin}", *cells)
            for prefix, origin, cells in rows
        )
        print_table(columns, table)
    sys.stdout.flush()
