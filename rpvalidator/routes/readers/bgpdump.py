"""`bgpdump -m`. With ADD-PATH, the type ends in `_AP` and a path identifier follows the prefix.

TABLE_DUMP2|1700000000|B|192.0.2.1|64500|10.1.0.0/16|64500 64512|IGP|192.0.2.1|0|0||NAG||
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import BadRow, Entry, parse_prefix, route_with_path
from rpvalidator.routes.readers.lines import Lines, stray

NAME = "`bgpdump -m`"
SIGNATURE = re.compile(r"(TABLE_DUMP|BGP4MP)\w*\|[^|]*\|(A|B|W|STATE)\|")


def read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """Withdrawals and changes of state announce nothing, and are passed over."""
    for number, line in lines:
        # A second record on the line would be taken for the last fields of the first.
        record = None if SIGNATURE.search(line, 1) else SIGNATURE.match(line)
        if record and record[2] in ("W", "STATE"):
            continue
        fields = line.split("|", 9)
        if fields[0].endswith("_AP"):
            del fields[6:7]
        if record and len(fields) > 7 and fields[7] in ("IGP", "EGP", "INCOMPLETE"):
            try:
                yield route_with_path(number, parse_prefix(fields[5]), fields[6], local_as)
            except InputError as error:
                yield BadRow(number, str(error))
        else:
            yield from stray(number, line, NAME, begins_route=line.startswith(("TABLE_", "BGP4MP")))
