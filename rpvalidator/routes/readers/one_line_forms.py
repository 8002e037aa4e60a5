"""The tables that have one route on each line: OpenBGPD's, bgpdump's and RIPE RIS's."""

import re
from collections.abc import Iterator

from rpvalidator.routes.readers.columns import Announcement, Entry, or_bad_row, route_with_path
from rpvalidator.routes.readers.lines import PREFIX, Form, Lines

_BGPCTL_HEADER = r"\s*flags\s+(o?vs\s+)?destination\s+gateway\s+lpref\s+med\s+aspath\s+origin$"
_BGPCTL_ROUTE = re.compile(
    rf"[\s*>!?A-Za-z-]*?(?<!\S)({PREFIX})\s+\S+\s+[0-9]+\s+[0-9]+(\s.*|)\s[ie?]"
)
_BGPDUMP_RECORD = re.compile(r"(TABLE_DUMP|BGP4MP)\w*\|[^|]*\|(A|B|W|STATE)\|")
_RIS_ROUTE = re.compile(r"\s*([0-9.]+|\{[0-9., ]+\})\s+(\S+)\s+[0-9]+")


def _read_bgpctl(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """No column is ever blank, except the flags and an empty path.

    flags ovs destination          gateway          lpref   med aspath origin
    *>      N 10.1.0.0/16          192.0.2.1         100     7 64500 64512 i
    """
    for number, line in lines:
        if route := _BGPCTL_ROUTE.fullmatch(line):
            yield or_bad_row(route_with_path, number, route[1], route[2], local_as)
        else:
            yield from BGPCTL.stray(number, line)


def _read_bgpdump(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """With ADD-PATH, the type ends in `_AP` and a path identifier follows the prefix.

    TABLE_DUMP2|1700000000|B|192.0.2.1|64500|10.1.0.0/16|64500 64512|IGP|192.0.2.1|0|0||NAG||
    """
    for number, line in lines:
        # A second record on the line would be taken for the last fields of the first.
        record = None if _BGPDUMP_RECORD.search(line, 1) else _BGPDUMP_RECORD.match(line)
        if record and record[2] in ("W", "STATE"):  # these announce nothing
            continue
        fields = line.split("|", 9)
        if fields[0].endswith("_AP"):
            del fields[6:7]
        if record and len(fields) > 7 and fields[7] in ("IGP", "EGP", "INCOMPLETE"):
            yield or_bad_row(route_with_path, number, fields[5], fields[6], local_as)
        else:
            yield from BGPDUMP.stray(number, line, is_route=line.startswith(("TABLE_", "BGP4MP")))


def _read_ris(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """Only the comment of `riswhoisdump` tells the origin from the count of peers.

    % Format:  <origin> <tab> <prefix> <tab> <seen by #rispeers>
    64496   192.0.2.0/24    312
    """
    for number, line in lines:
        if route := _RIS_ROUTE.fullmatch(line):
            entry = or_bad_row(route_with_path, number, route[2], route[1], local_as)
            yield entry._replace(path=None) if isinstance(entry, Announcement) else entry
        else:
            yield from RIS.stray(number, line, is_route=line[0] in "{0123456789")


BGPCTL = Form(
    "`bgpctl show rib`",
    re.compile(rf"{_BGPCTL_HEADER}|[*>A-Zmw]+ +[NV!](-[V!?])? +{PREFIX} .* [ie?]$"),
    _read_bgpctl,
)
BGPDUMP = Form("`bgpdump -m`", _BGPDUMP_RECORD, _read_bgpdump)
RIS = Form("RIS whois dumps", re.compile(r"%.*<origin>.*<prefix>"), _read_ris)
