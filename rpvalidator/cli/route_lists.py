"""What `validate --input` and `what-if` share."""

import json
import sys
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain

from rpvalidator.cli.output import print_table
from rpvalidator.export.json_csv import csv_cell
from rpvalidator.model.resources import format_address
from rpvalidator.model.streaming import in_batches, json_array
from rpvalidator.routes.route_states import Row

_remembered = lru_cache(maxsize=4096)  # most cells are states, which recur


def print_routes(rows: Iterable[Row], further: Sequence[str], style: str, mark: str = "AS") -> None:
    """`further` names the columns after the origin. In CSV, `mark` precedes the origin."""
    columns = ("prefix", "asn", *further)
    if style == "json":
        dumps, ending = _remembered(json.dumps), "".join(f', "{name}": {{}}' for name in further)
        objects = (
            f'{{"prefix": "{format_address(width, address)}/{length}", '
            f'"asn": {"null" if origin is None else origin}{ending.format(*map(dumps, cells))}}}'
            for (width, address, length), origin, cells in rows
        )
        sys.stdout.writelines(chain(json_array(objects), "\n"))
    elif style == "csv":
        text = _remembered(lambda cell: "" if cell is None else csv_cell(str(cell)))
        lines = (
            f"{format_address(width, address)}/{length},"
            f"{'' if origin is None else f'{mark}{origin}'},{','.join(map(text, cells))}\n"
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
