"""`validate --input`: a row for each route of a list or an MRT dump, and then the totals."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from rpvalidator.model.errors import InputError
from rpvalidator.model.text import counted
from rpvalidator.routes import aspa
from rpvalidator.routes.readers.columns import AggregateRoute, BadRow, Entry
from rpvalidator.routes.readers.mrt_dumps import Dump
from rpvalidator.routes.route_states import OriginChecker, Row
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

BAD_ROWS_NAMED = 100


class ListCheck:
    def __init__(self, published: Published, *, only_invalid: bool) -> None:
        self._checker, self._only_invalid = OriginChecker(published), only_invalid
        self.bad_rows = 0

    def rows(
        self, routes: Iterable[Entry], name_bad_row: Callable[[BadRow], None]
    ) -> Iterator[Row]:
        for route in routes:
            if isinstance(route, BadRow):
                self.bad_rows += 1
                if self.bad_rows <= BAD_ROWS_NAMED:
                    name_bad_row(route)
                continue
            prefix, origin = (route.prefix, None) if isinstance(route, AggregateRoute) else route
            state = self._checker.state_of(prefix, origin)
            if not self._only_invalid or state[0] == "invalid":
                yield prefix, origin, state

    @property
    def has_only_bad_rows(self) -> bool:
        return self.bad_rows > 0 and not self._checker.totals

    def summary(self) -> str:
        left_out = f"; {counted(self.bad_rows, 'bad row')} left out" if self.bad_rows else ""
        return self._checker.summary() + left_out


class DumpCheck:
    """If `role` is given, every neighbour has that role, and AS paths are verified too."""

    def __init__(
        self,
        published: Published,
        dump: Dump,
        role: aspa.Role | None,
        local_as: int | None,
        *,
        only_invalid: bool,
    ) -> None:
        self._published, self._dump, self._role, self._local_as = published, dump, role, local_as
        self._checker, self._only_invalid = OriginChecker(published), only_invalid
        self._path_states: Counter[str] = Counter()
        self._without_origin = 0

    @property
    def bad_rows(self) -> int:
        return self._dump.undecoded

    @property
    def further_columns(self) -> list[str]:
        of_path = ["aspa_state", "aspa_description"] if self._role else []
        return ["peer_asn", "peer_ip", "as_path", *of_path]

    def rows(self) -> Iterator[Row]:
        role, local_as = self._role, self._local_as
        providers = aspa.providers_by_customer(served_payloads.aspas(self._published))

        @lru_cache(maxsize=100_000)
        def verify(path: str, sender: aspa.Role, neighbor: int) -> tuple[str, str | None]:
            validity = aspa.verify_path(aspa.parse_path(path), sender, providers, neighbor)
            return validity.state, validity.description if validity.reason else None

        for prefix, (last_as, local, path), peer in self._dump:
            origin = local_as if local else last_as
            if local:
                self._without_origin += local_as is None
            state = self._checker.state_of(prefix, origin)
            of_path: tuple[str | None, ...] = ()
            if role:
                external = peer.is_external(local_as) and not aspa.is_from_confederation(path)
                of_path = verify(path, role, peer.asn) if external else (None, None)
                self._path_states[of_path[0] or "internal"] += 1
            if not self._only_invalid or "invalid" in (state[0], *of_path):
                yield prefix, origin, (*state, peer.asn, peer.address, path, *of_path)

    def summaries(self) -> Iterator[str]:
        """The totals of a part would pass for those of the whole, so damage raises."""
        if self._dump.damage:
            raise InputError(f"{self._dump.damage}; the routes after that were not checked")
        lost = f"; {counted(self.bad_rows, 'route')} could not be decoded" if self.bad_rows else ""
        yield self._checker.summary() + lost
        if self._role:
            states = ("valid", "invalid", "unknown", "internal")
            yield "Paths: " + ", ".join(f"{self._path_states[each]:,} {each}" for each in states)

    def warnings(self) -> Iterator[str]:
        if self._dump.other_records:
            what = counted(self._dump.other_records, "record")
            yield f"skipped {what} of types other than IPv4 and IPv6 unicast"
        if self._without_origin:
            what = counted(self._without_origin, "local route")
            yield f"no VRP can match {what} until --local-as gives the origin"
