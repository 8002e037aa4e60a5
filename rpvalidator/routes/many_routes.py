"""The routes of a list, table or dump, with what was left out; and the rows of `validate`."""

import io
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import TypeVar

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.routes import aspa
from rpvalidator.routes.readers.columns import Announcement, BadRow
from rpvalidator.routes.readers.mrt_dumps import Dump, is_dump
from rpvalidator.routes.readers.opening import text_entries
from rpvalidator.routes.readers.recognition import KNOWN_FORMS
from rpvalidator.routes.route_states import OriginChecker
from rpvalidator.routes.vrp_index import OriginState
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

Cells = tuple[str | int | None, ...]
Row = tuple[Prefix, int | None, Cells]
"""A route's prefix and origin, and the further columns."""

NO_PATHS = "it has no AS paths from neighbours, so no ASPA state was checked"

_BAD_ROWS_NAMED = 100
_Answer = TypeVar("_Answer")


class RouteList:
    """Iterate once. A file in no known form raises at once, so that nothing is printed."""

    def __init__(
        self,
        start: bytes,
        stream: io.BufferedReader,
        local_as: int | None,
        say: Callable[[str], None],
    ) -> None:
        self.dump = Dump(stream, local_as) if is_dump(start) else None
        entries = iter(self.dump or text_entries(start, stream, local_as))
        self._entries, self._say = chain(list(islice(entries, 1)), entries), say
        self.count = self.paths = self.internal = self._bad_rows = self._bad_paths = 0

    def __iter__(self) -> Iterator[Announcement]:
        for entry in self._entries:
            if isinstance(entry, Announcement):
                self.count += 1
                yield entry
            else:
                self.leave_out(entry)

    def leave_out(self, row: BadRow) -> None:
        self._bad_rows += 1
        if self._bad_rows <= _BAD_ROWS_NAMED:
            self._say(f"{'route' if self.dump else 'line'} {row.line}: {row.message}")

    def check_path(
        self, route: Announcement, check: Callable[[str, int | None], _Answer]
    ) -> _Answer | None:
        """`check` gets the path and the neighbour. The draft is only for external sessions."""
        path, peer = route.path or "", route.peer
        is_from_confederation = "(" in path or "[" in path
        if is_from_confederation or not (peer.is_external if peer else path):
            self.internal += route.path is not None
            return None
        self.paths += 1
        try:
            return check(path, peer.asn if peer else None)
        except InputError:  # such as a long path that BIRD has cut short
            self._bad_paths += 1
            return None

    def losses(self) -> list[str]:
        """The totals of a part would pass for those of the whole, so damage raises."""
        if self.dump and self.dump.damage:
            raise InputError(f"{self.dump.damage}; the routes after that were not checked")
        if self._bad_rows and not self.count:
            raise InputError(f"no route could be read. {KNOWN_FORMS}")
        losses = (
            (self._bad_rows, "bad row", "left out"),
            (self.dump.undecoded if self.dump else 0, "route", "could not be decoded"),
            (self._bad_paths, "path", "could not be read"),
        )
        return [f"{counted(number, noun)} {fate}" for number, noun, fate in losses if number]


class ListCheck:
    """If `role` is given, every neighbour has that role, and AS paths are verified too."""

    def __init__(self, published: Published, routes: RouteList, role: aspa.Role | None) -> None:
        self._routes, self._role, self._checker = routes, role, OriginChecker(published)
        self._providers = aspa.providers_by_customer(served_payloads.aspas(published))
        self._states, self._path_states = defaultdict[OriginState, int](int), Counter[str | None]()
        self.without_local_as = 0
        self.columns = ["state", "reason"]
        self.columns += ["peer_asn", "peer_ip"] if routes.dump else []
        self.columns += ["as_path"] if routes.dump or role else []
        self.columns += ["aspa_state", "aspa_description"] if role else []

    def rows(self, *, only_invalid: bool) -> Iterator[Row]:
        verify = lru_cache(maxsize=100_000)(self._verify)
        for route in self._routes:
            _, prefix, origin, path, peer = route
            state = self._checker.state_of(prefix, origin)
            self._states[state] += 1
            cells: Cells = state
            if peer:
                cells += peer.asn, peer.address, path
                self.without_local_as += route.lacks_local_as
            if self._role:
                of_path = self._routes.check_path(route, verify) or (None, None)
                self._path_states[of_path[0]] += 1
                cells += of_path if peer else (path, *of_path)
            if not only_invalid or "invalid" in cells:
                yield prefix, origin, cells

    def _verify(self, path: str, neighbor: int | None) -> tuple[str, str | None]:
        assert self._role
        validity = aspa.verify_path(aspa.parse_path(path), self._role, self._providers, neighbor)
        return validity.state, validity.description if validity.reason else None

    def summaries(self) -> list[str]:
        states, paths, losses = self._states, self._path_states, self._routes.losses()
        if self._role and not (self._routes.paths or self._routes.dump):
            raise InputError(NO_PATHS)
        wrong_as, too_long = states["invalid", "as"], states["invalid", "length"]
        of_origins = (
            f"{counted(self._routes.count, 'route')}: {states['valid', None]:,} valid, "
            f"{wrong_as + too_long:,} invalid ({wrong_as:,} by AS, {too_long:,} by length), "
            f"{states['not-found', None]:,} not found"
        )
        of_paths = (
            f"Paths: {paths['valid']:,} valid, {paths['invalid']:,} invalid, "
            f"{paths['unknown']:,} unknown, {self._routes.internal:,} internal"
        )
        return ["; ".join([of_origins, *losses]), *([of_paths] if self._role else [])]
