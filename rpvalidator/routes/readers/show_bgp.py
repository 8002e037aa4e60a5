"""The table that FRR, IOS, IOS XR and NX-OS print for `show ip bgp` and `show bgp ipv6`.

       Network          Next Hop            Metric LocPrf Weight Path
    * i10.1.0.0/16      192.0.2.1                7    100      0 64501 64513 i
    *>                  192.0.2.2                              0 64500 64512 i

A further path leaves Network blank. A long network or next hop ends its line, and the row goes on
below. Metric and LocPrf may be blank, so only the spacing tells the weight from the path.
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import parse_asn
from rpvalidator.routes.readers.columns import BadRow, Entry, UnknownFormError, route_with_path
from rpvalidator.routes.readers.lines import ADDRESS, Form, Lines, may_be_route

_HEADER = r"\s*Network\s+(?P<hop>Next Hop)\s+Metric\s+LocPrf\s+(?P<weight>Weight)\s+Path$"
_LOCAL_AS = r"(Default local pref|BGP router identifier) \S+, local AS (number )?(?P<asn>[0-9.]+)$"
_HEADING = re.compile(f"{_HEADER}|{_LOCAL_AS}")
_FAMILY = re.compile(
    r"(?:For address family:|Address Family:|BGP routing table information .* address family) (.*)"
)
_OUR_FAMILY = re.compile(r"IPv[46] (Labeled[ -])?Unicast", re.IGNORECASE)
# NX-OS has three marks. The last may be a hexadecimal digit, and an IPv6 network follows at once.
_MARKS = r"(?:[ *sxSdh][ >|&2][ieclarI])?+[ *>=|&a-zA-Z]*"
_SIGNATURE = re.compile(
    rf"{_HEADING.pattern}|{_FAMILY.pattern}"
    rf"| ?[VIN]?[*sdhr][ >=|&2a-zI]{{0,4}}{ADDRESS}(/[0-9]+)?(\s+{ADDRESS}|\s.*\s[ie?])?$"
)

_NETWORK = re.compile(rf"{_MARKS}?({ADDRESS}(?:/[0-9]+)?)(?!\S)")
_STATUS = re.compile(rf"{_MARKS} {{4}}")
_NEXT_HOP = re.compile(r"(?: *(?![0-9]+(?!\S))\S+)?")  # absent if it ended the line above
# The metric and local preference, a gap, and then single spaces from the weight to the end.
_ATTRIBUTES = re.compile(r"(?: +[0-9]+){0,2} {2,}([0-9]+)((?: \S+)*) [ie?]")
_DRIFT = 4  # columns by which a row may be out of line with the header
_CUT_OFF = "this row ends before its path"


def _read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """`local_as` overrides the AS that the table's heading names."""
    hop_column, weight_end = 20, 60  # where they are if the header was left out
    router_as, network = local_as, None
    unfinished = 0  # the line on which a wrapped row began
    for number, text in _of_unicast_tables(lines):
        line = text.expandtabs()
        named = _NETWORK.match(line)
        if named and named.start(1) >= hop_column - _DRIFT:
            named = None  # that is the next hop
        continues = not named and _STATUS.fullmatch(line, 0, hop_column - _DRIFT)
        if unfinished and (not continues or line[: hop_column - _DRIFT].strip()):
            yield BadRow(unfinished, _CUT_OFF)
        began, unfinished = unfinished if continues and unfinished else number, 0
        try:
            if named or (continues and (began < number or re.search("[0-9]", line))):
                network = named[1] if named else network
                hop = _NEXT_HOP.match(line, named.end() if named else hop_column - _DRIFT)
                assert hop
                if hop.end() == len(line):
                    unfinished = began
                else:
                    path = _path(line, hop.end(), weight_end)
                    yield route_with_path(began, _prefix(network), path, router_as)
                continue
            network = None
            if heading := _HEADING.match(line):
                if heading["hop"]:
                    hop_column, weight_end = heading.start("hop"), heading.end("weight")
                elif local_as is None:
                    router_as = parse_asn(heading["asn"])
            else:
                yield from SHOW_BGP.stray(number, line)
        except InputError as error:
            yield BadRow(began, str(error))
    if unfinished:
        yield BadRow(unfinished, _CUT_OFF)


def _of_unicast_tables(lines: Lines) -> Lines:
    """Without the tables of other address families."""
    is_other = has_table = False
    for number, line in lines:
        if family := _FAMILY.match(line):
            is_other = not _OUR_FAMILY.match(family[1])
        elif not is_other:
            has_table = has_table or bool(re.match(_HEADER, line) or may_be_route(line))
            yield number, line
    if not has_table:
        raise UnknownFormError(f"this has no IPv4 or IPv6 unicast table of {SHOW_BGP.name}")


def _path(line: str, start: int, weight_end: int) -> str:
    if attributes := _ATTRIBUTES.fullmatch(line, start):
        if attributes.end(1) >= weight_end - _DRIFT:
            return attributes[2]
        # A weight of six digits leaves no gap after the LocPrf.
        if attributes.end(1) == weight_end - 7 and line.find(" ", weight_end - 6) == weight_end:
            return line[weight_end : attributes.end(2)]
    raise InputError(
        f"the weight and path are not in the columns of {SHOW_BGP.name}; keep its spacing"
    )


def _prefix(network: str | None) -> str:
    if network is None:
        raise InputError("this path has no network above it")
    if "/" in network or ":" in network:
        return network
    # Cisco leaves out the length of the default route, and of a class A, B or C network.
    octet = int(network.partition(".")[0][:4])
    length = 0 if network == "0.0.0.0" else 8 if octet < 128 else 16 if octet < 192 else 24
    return f"{network}/{length}"


SHOW_BGP = Form("`show ip bgp`", _SIGNATURE, _read)
