"""Divides a trust anchor's limits on repositories, objects, payloads and paths among its CAs.

While the tree's claims add up to less than the limits, they are only added up. Beyond that, all
claims are put in max-min fair order, and each is granted if it still fits. The order depends on the
data alone, and what it decides of a claim depends only on the claims before it. So the walk can
learn the tree a step at a time, ask again, and always end with the same cuts.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from heapq import heapify, heappop, heapreplace
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule


class Claim(NamedTuple):
    """What one point needs."""

    repository: Hashable
    objects: int
    payloads: int
    route: int  # the same for paths that give the same payloads


@dataclass(slots=True)
class _Request:
    """A request for fractions of two limits. A CA's share is the larger fraction that it uses."""

    point: Point
    first: float
    second: float = 0.0
    is_for_repository: bool = False
    granted: bool = False


class SharedLimits:
    def __init__(self, limits: Limits) -> None:
        self.cuts: dict[Point, Rule] = {}
        self.is_outdated = False  # the cuts may not be those of the claims
        self.waiting: set[Point] = set()  # to hear of their share
        self._limits = limits
        self._claims: dict[Point, Claim] = {}
        self._repositories, self._routes = Counter[Hashable](), Counter[Hashable]()
        self._objects = self._payloads = self._surplus_paths = 0

    def claim(self, point: Point, claim: Claim | None) -> None:
        """None withdraws it."""
        before = self._claims.get(point)
        if claim == before:
            return
        if before:
            self._count(before, -1)
            del self._claims[point]
        if claim:
            self._count(claim, +1)
            self._claims[point] = claim
        if self.cuts or self._is_crowded or self._payloads > self._limits.payloads:
            self.is_outdated = True

    def would_need_sharing(self, point: Point, payloads: int) -> bool:
        """Whether the point has more payloads than it claimed, and they may not all fit."""
        more = payloads - self._claims[point].payloads
        return more > 0 and self._payloads + more > self._limits.payloads

    def share_out(self, root: Point | None) -> list[Point]:
        """Work out the cuts. Returns the points whose cut has changed, and those that waited."""
        before, self.cuts, self.is_outdated = self.cuts, {}, False
        if root and self._is_crowded:
            self._share_files(root)
        if root and self._payloads > self._limits.payloads:
            self._share_payloads(root)
        waited, self.waiting = self.waiting, set()
        return [*{point: None for point, _ in before.items() ^ self.cuts.items()}, *waited]

    @property
    def _is_crowded(self) -> bool:
        limits = self._limits
        return (
            len(self._repositories) > limits.repositories
            or self._objects > limits.objects
            or self._surplus_paths > 0
        )

    def _count(self, claim: Claim, sign: int) -> None:
        repository, objects, payloads, route = claim
        self._objects += sign * objects
        self._payloads += sign * payloads
        paths = _add(self._routes, route, sign)
        if paths + (sign < 0) > self._limits.paths:
            self._surplus_paths += sign
        _add(self._repositories, repository, sign)

    def _share_files(self, root: Point) -> None:
        """A point needs its repository, and only then can it tell how many objects it needs."""
        limits, claims = self._limits, self._claims
        repositories: set[Hashable] = set()
        routes, objects = Counter[int](), 0

        def requests(point: Point) -> Iterator[_Request]:
            if claims[point].repository not in repositories:
                yield _Request(point, 0, 1 / limits.repositories, is_for_repository=True)
            if point not in self.cuts:
                yield _Request(point, claims[point].objects / limits.objects)

        for request in self._in_fair_order(root, requests):
            point, claim = request.point, claims[request.point]
            if request.is_for_repository:
                if claim.repository in repositories:  # meanwhile, on a better claim
                    continue
                if len(repositories) == limits.repositories:
                    self.cuts[point] = Rule.LIMIT_REPOSITORIES
                    continue
                repositories.add(claim.repository)
            elif routes[claim.route] == limits.paths:
                self.cuts[point] = Rule.LIMIT_PATHS
            elif objects + claim.objects > limits.objects:
                self.cuts[point] = Rule.LIMIT_OBJECTS
            else:
                routes[claim.route] += 1
                objects += claim.objects
            request.granted = point not in self.cuts

    def _share_payloads(self, root: Point) -> None:
        """A point's payloads go whole or not at all, and its children are not affected."""
        claims, room, cut = self._claims, self._limits.payloads, []

        def requests(point: Point) -> Iterator[_Request]:
            if claims[point].payloads and point not in self.cuts:
                yield _Request(point, claims[point].payloads)

        for request in self._in_fair_order(root, requests):
            request.granted = request.first <= room
            if request.granted:
                room -= claims[request.point].payloads
            else:
                cut.append(request.point)
        self.cuts |= dict.fromkeys(cut, Rule.LIMIT_PAYLOADS)

    def _in_fair_order(
        self, point: Point, requests: Callable[[Point], Iterator[_Request]]
    ) -> Iterator[_Request]:
        """The CA's own requests, then always that of the child whose share would stay smallest.

        The caller answers each request before it asks for the next.
        """
        yield from requests(point)
        if point in self.cuts:
            return
        heap = []
        for child in point.children:
            if child in self._claims:
                below = self._in_fair_order(child, requests)
                if first := next(below, None):
                    level = max(first.first, first.second)
                    heap.append((level, child.identity, 0.0, 0.0, first, below))
        heapify(heap)
        while heap:
            _, identity, one, other, request, below = heap[0]
            yield request
            if request.granted:
                one, other = one + request.first, other + request.second
            if following := next(below, None):
                level = max(one + following.first, other + following.second)
                heapreplace(heap, (level, identity, one, other, following, below))
            else:
                heappop(heap)


def _add(counts: Counter[Hashable], key: Hashable, sign: int) -> int:
    total = counts[key] = counts.get(key, 0) + sign
    if not total:
        counts.pop(key)
    return total
