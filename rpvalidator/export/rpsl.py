"""The VRPs as route and route6 objects, for tools that read a routing registry."""

from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter

from rpvalidator.model.text import printable
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published


def as_rpsl(published: Published) -> Iterator[str]:
    """One object for each prefix and origin. RPSL cannot forbid a route, so AS0 is left out."""
    for prefix, vrps in groupby(served_payloads.vrps(published), attrgetter("prefix")):
        longest = {vrp.asn: vrp for vrp in vrps if vrp.asn}  # they come in order of maxLength
        kind = "route6:" if ":" in prefix else "route:"
        for asn, vrp in sorted(longest.items()):
            yield (
                f"{kind:16}{prefix}\n"
                f"origin:         AS{asn}\n"
                f"descr:          Validated ROA payload from {printable(vrp.ta)}\n"
                f"remarks:        maxLength {vrp.max_length}\n"
                "source:         RPKI\n\n"
            )
