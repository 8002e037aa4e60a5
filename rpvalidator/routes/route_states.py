"""The origin states of many routes, when it is not known how many will come."""

from rpvalidator.model.resources import Prefix
from rpvalidator.routes.origin import validate_origin
from rpvalidator.routes.vrp_index import OriginState, VrpIndex
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

_VRPS_FOR_EACH_QUERY = 1000  # the queries then cost a small part of what loading does


class OriginChecker:
    """Asks the database for each route, until loading every VRP is likely to be quicker."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._queries_left = published.run.counts.vrps // _VRPS_FOR_EACH_QUERY
        self._index: VrpIndex | None = None

    def state_of(self, prefix: Prefix, origin: int | None) -> OriginState:
        if self._queries_left > 0:
            covering = list(served_payloads.vrps(self._published, prefix=prefix))
            self._queries_left -= 1 + len(covering) // _VRPS_FOR_EACH_QUERY
            validity = validate_origin(prefix.length, origin, covering)
            return validity.state, validity.reason
        self._index = self._index or VrpIndex(served_payloads.vrps(self._published))
        return self._index.state_of(prefix, origin)
