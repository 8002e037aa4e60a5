"""OpenBGPD's `bgpctl show rib`. No column is ever blank, except the flags and an empty path.

flags ovs destination          gateway          lpref   med aspath origin
*>      N 10.1.0.0/16          192.0.2.1         100     7 64500 64512 i
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import BadRow, Entry, parse_prefix, route_with_path
from rpvalidator.routes.readers.lines import PREFIX, Lines, stray

NAME = "`bgpctl show rib`"

_HEADER = r"\s*flags\s+(o?vs\s+)?destination\s+gateway\s+lpref\s+med\s+aspath\s+origin$"
SIGNATURE = re.compile(rf"{_HEADER}|[*>A-Zmw]+ +[NV!](-[V!?])? +{PREFIX} .* [ie?]$")

_ROUTE = re.compile(rf"[\s*>!?A-Za-z-]*?(?<!\S)({PREFIX})\s+\S+\s+[0-9]+\s+[0-9]+(\s.*|)\s[ie?]")


def read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    for number, line in lines:
        if route := _ROUTE.fullmatch(line):
            try:
                yield route_with_path(number, parse_prefix(route[1]), route[2], local_as)
            except InputError as error:
                yield BadRow(number, str(error))
        else:
            yield from stray(number, line, NAME)
