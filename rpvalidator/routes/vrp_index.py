"""All the VRPs in memory, for validating many routes. It agrees with `validate_origin`."""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, MutableSequence
from itertools import groupby
from operator import itemgetter
from typing import Literal

from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix
from rpvalidator.routes.origin import State
from rpvalidator.routes.readers.columns import parse_prefix

OriginState = tuple[State, Literal["as", "length"] | None]

_VALID: OriginState = "valid", None
_WRONG_AS: OriginState = "invalid", "as"
_TOO_LONG: OriginState = "invalid", "length"
_NOT_FOUND: OriginState = "not-found", None


class _Family:
    """Parallel columns with a row for each prefix, in order."""

    def __init__(self, width: int) -> None:
        # A search misses the processor's cache far less in an array, but IPv6 does not fit in one.
        narrow = width == IPV4_WIDTH
        self.starts: MutableSequence[int] = array("Q") if narrow else []  # address, then length
        self.lasts: MutableSequence[int] = array("I") if narrow else []
        self.parents = array("i")  # the nearest earlier row that covers this one, or -1
        self.origins = array("Q")  # AS, then maxLength; ascending within each prefix
        self.bounds = array("I", [0])  # where each row's origins begin, and the last row's end


class VrpIndex:
    def __init__(self, vrps: Iterable[Vrp]) -> None:
        """`vrps` are in order of prefix, as the store gives them."""
        self._families = {width: _Family(width) for width in (IPV4_WIDTH, IPV6_WIDTH)}
        for text, same_prefix in groupby(vrps, itemgetter(1)):
            width, address, length = parse_prefix(text)
            family = self._families[width]
            lasts, parents = family.lasts, family.parents
            row = len(lasts) - 1
            while row >= 0 and lasts[row] < address:
                row = parents[row]
            parents.append(row)
            lasts.append(address | (1 << width - length) - 1)
            family.starts.append(address << 8 | length)
            family.origins.extend(sorted([vrp[0] << 8 | vrp[2] for vrp in same_prefix]))
            family.bounds.append(len(family.origins))

    def state_of(self, prefix: Prefix, origin: int | None) -> OriginState:
        """A covering prefix is the last row at or before the route, or an ancestor of that row."""
        width, address, length = prefix
        family = self._families[width]
        lasts, parents = family.lasts, family.parents
        row = bisect_right(family.starts, address << 8 | length) - 1
        while row >= 0 and lasts[row] < address:
            row = parents[row]
        if row < 0:
            return _NOT_FOUND
        state, origins, bounds = _WRONG_AS, family.origins, family.bounds
        while origin and row >= 0:
            first = bounds[row]
            longest = bisect_right(origins, origin << 8 | 0xFF, first, bounds[row + 1]) - 1
            if longest >= first and origins[longest] >> 8 == origin:
                if length <= origins[longest] & 0xFF:
                    return _VALID
                state = _TOO_LONG
            row = parents[row]
        return state
