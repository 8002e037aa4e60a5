"""RIPE RIS's `riswhoisdump`. Only its comment tells the origin from the count of peers.

% Format:  <origin> <tab> <prefix> <tab> <seen by #rispeers>
64496   192.0.2.0/24    312
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    AggregateRoute,
    BadRow,
    Entry,
    parse_prefix,
    route_with_path,
)
from rpvalidator.routes.readers.lines import Lines, stray

NAME = "RIS whois dumps"
SIGNATURE = re.compile(r"%.*<origin>.*<prefix>")

_ROUTE = re.compile(r"\s*([0-9.]+|\{[0-9., ]+\})\s+(\S+)\s+[0-9]+")


def read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    for number, line in lines:
        if route := _ROUTE.fullmatch(line):
            try:
                entry = route_with_path(number, parse_prefix(route[2]), route[1], local_as)
                yield entry if isinstance(entry, AggregateRoute) else entry[:2]  # it is no path
            except InputError as error:
                yield BadRow(number, str(error))
        else:
            yield from stray(number, line, NAME, begins_route=line[0] in "{0123456789")
