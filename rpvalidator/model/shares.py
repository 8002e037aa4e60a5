"""Fair shares in the tree of CAs: each CA divides its share equally among its children.

What one child does not need goes to the others (max-min fairness). So a CA can only dilute its own
share, at any depth.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from heapq import heappop, heappush, heapreplace
from itertools import count
from typing import Generic, TypeVar

T = TypeVar("T")

Lineage = tuple[Hashable, ...]
"""A key for each CA from a trust anchor down. Each key is unique in the whole tree."""

L = TypeVar("L", bound=Lineage)


def fair_shares(demands: Mapping[L, int], room: int, depth: int = 0) -> dict[L, int]:
    """How much of its demand each CA gets. A CA's own demand ranks as that of one more child."""
    if sum(demands.values()) <= room:
        return dict(demands)
    branches = defaultdict[Lineage, dict[L, int]](dict)
    for lineage, demand in demands.items():
        branches[lineage[depth : depth + 1]][lineage] = demand
    shares: dict[L, int] = {}
    smallest_first = sorted(branches.items(), key=lambda each: sum(each[1].values()))
    for served, (child, branch) in enumerate(smallest_first):
        share = min(sum(branch.values()), room // (len(branches) - served))
        shares |= fair_shares(branch, share, depth + 1) if child else dict.fromkeys(branch, share)
        room -= share
    return shares


class FairQueue(Generic[T]):
    """Gives out first the item whose CAs have been charged least, compared from the top.

    A CA's own items come before its children's. Of two CAs with equal charges, the CA that has
    waited longer goes first.
    """

    def __init__(self) -> None:
        self._charged: dict[Hashable, float] = {}
        self._items: dict[Hashable, list[T]] = {}
        self._below: dict[Hashable, list[tuple[float, int, Hashable]]] = {}  # a heap for each CA
        self._waiting: set[Hashable] = set()  # the CAs that are on those heaps
        self._arrivals = count()

    def __bool__(self) -> bool:
        return bool(self._items)

    def push(self, lineage: Lineage, item: T) -> None:
        keys = (None, *lineage)
        self._items.setdefault(keys[-1], []).append(item)
        for depth in range(len(lineage), 0, -1):
            key = keys[depth]
            if key in self._waiting:
                return
            self._waiting.add(key)
            entry = self._charged.get(key, 0), next(self._arrivals), key
            heappush(self._below.setdefault(keys[depth - 1], []), entry)

    def pop(self) -> tuple[Lineage, T]:
        keys: list[Hashable] = [None]
        while keys[-1] not in self._items:
            keys.append(self._least_charged(self._below[keys[-1]]))
        lineage, items = tuple(keys[1:]), self._items[keys[-1]]
        item = items.pop(0)
        if not items:
            del self._items[keys[-1]]
        while len(keys) > 1 and keys[-1] not in self._items and keys[-1] not in self._below:
            self._waiting.remove(keys.pop())
            siblings = self._below[keys[-1]]
            heappop(siblings)
            if not siblings:
                del self._below[keys[-1]]
        return lineage, item

    def charge(self, lineage: Lineage, amount: float) -> None:
        """`amount` is not negative."""
        charged = self._charged
        for key in lineage:
            charged[key] = charged.get(key, 0) + amount

    def _least_charged(self, heap: list[tuple[float, int, Hashable]]) -> Hashable:
        while True:
            noted, arrival, key = heap[0]
            charged = self._charged.get(key, 0)
            if charged == noted:
                return key
            heapreplace(heap, (charged, arrival, key))
