"""The origin states of many routes: looking them up and counting them."""

from collections import Counter

from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.routes.origin import validate_origin
from rpvalidator.routes.vrp_index import OriginState, VrpIndex
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

Row = tuple[Prefix, int | None, tuple[str | int | None, ...]]
"""A route's prefix and origin, and the cells of the further columns."""

_VRPS_FOR_EACH_QUERY = 1000  # the queries then cost a small part of what loading does


class OriginChecker:
    """Asks the database for each route, until loading every VRP is likely to be quicker."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._queries_left = published.run.counts.vrps // _VRPS_FOR_EACH_QUERY
        self._index: VrpIndex | None = None
        self.totals: Counter[OriginState] = Counter()

    def state_of(self, prefix: Prefix, origin: int | None) -> OriginState:
        if self._queries_left > 0:
            covering = list(served_payloads.vrps(self._published, prefix=prefix))
            self._queries_left -= 1 + len(covering) // _VRPS_FOR_EACH_QUERY
            validity = validate_origin(prefix.length, origin, covering)
            state = validity.state, validity.reason
        else:
            if self._index is None:
                self._index = VrpIndex(served_payloads.vrps(self._published))
            state = self._index.state_of(prefix, origin)
        self.totals[state] += 1
        return state

    def summary(self) -> str:
        totals = self.totals
        wrong_as, too_long = totals["invalid", "as"], totals["invalid", "length"]
        return (
            f"{counted(totals.total(), 'route')}: {totals['valid', None]:,} valid, "
            f"{wrong_as + too_long:,} invalid ({wrong_as:,} by AS, {too_long:,} by length), "
            f"{totals['not-found', None]:,} not found"
        )
