"""Sharing a trust anchor's limit so that whoever exhausts it is the one who goes without."""

import heapq
from collections.abc import Callable, Hashable
from itertools import count

_ROUNDS = 50  # in which the second half is handed out


class Budget:
    """The first half of the limit goes to whoever asks. The second goes to the cheapest first.

    A request's cost grows with the number of siblings at each step of its path, so a tree that is
    endless or very wide makes its own requests dear and leaves its neighbours' as they were.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._spent = 0
        self._paid_for: set[Hashable] = set()
        self._order = count()
        self._deferred: list[tuple[float, int, int, Hashable, Callable[[bool], None]]] = []

    def take(self, amount: int, key: Hashable = None) -> bool:
        """Whether `amount` can be had at once. What has a `key` is paid for only one time."""
        return self._spend(amount, key, self._limit // 2)

    def defer(
        self, amount: int, cost: float, then: Callable[[bool], None], key: Hashable = None
    ) -> None:
        heapq.heappush(self._deferred, (cost, next(self._order), amount, key, then))

    def release(self) -> bool:
        """Answer the cheapest requests. Call when idle, so that every rival has been heard."""
        any_waited, enough = bool(self._deferred), self._spent + self._limit / (2 * _ROUNDS)
        while self._deferred and self._spent < enough:
            _, _, amount, key, then = heapq.heappop(self._deferred)
            then(self._spend(amount, key, self._limit))
        return any_waited

    def _spend(self, amount: int, key: Hashable, ceiling: int) -> bool:
        if key in self._paid_for:
            return True
        if self._spent + amount > ceiling:
            return False
        self._spent += amount
        if key is not None:
            self._paid_for.add(key)
        return True
