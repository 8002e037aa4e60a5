"""The answers to queries whose selectors repeat.

Any value of one selector is enough, and every selector that has a value must match. Each value is
looked up on its own, and the answers are merged. So rows keep their order, and appear once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from heapq import merge
from itertools import groupby, product
from operator import attrgetter
from typing import Any, TypeVar

from rpvalidator.model.payloads import Aspa, RouterKey, Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result import payloads, reports
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import ObjectStatus
from rpvalidator.store.result.selection import Selection

T = TypeVar("T")


def vrps(
    published: Published,
    asns: tuple[int, ...],
    prefixes: Iterable[Prefix],
    more_specifics: bool,
    tas: Iterable[str],
) -> Iterator[Vrp]:
    """A VRP that is under two of the trust anchors has its later expiry."""
    of_ases = _of_ases(published, asns)
    answers = [
        payloads.vrps(of_ases, None, prefix, more_specifics, ta)
        for prefix, ta in product(_each_or_any(prefixes), _each_or_any(tas))
    ]
    return _united(answers, _vrp_order, attrgetter("prefix", "max_length", "asn"))


def router_keys(
    published: Published, asns: tuple[int, ...], skis: Iterable[bytes]
) -> Iterator[RouterKey]:
    of_ases = _of_ases(published, asns)
    return merge(*(payloads.router_keys(of_ases, None, ski) for ski in _each_or_any(skis)))


def aspas(published: Published, customers: tuple[int, ...]) -> Iterator[Aspa]:
    return payloads.aspas(_of_ases(published, customers))


def objects(
    published: Published, statuses: Iterable[str], kinds: Iterable[str]
) -> Iterator[ObjectStatus]:
    questions = product(_each_or_any(statuses), _each_or_any(kinds))
    answers = [reports.objects(published, status, kind) for status, kind in questions]
    return _united(answers, attrgetter("uri"), attrgetter("uri"))


def _of_ases(published: Published, asns: tuple[int, ...]) -> Published:
    return replace(published, selection=Selection(asns))


def _each_or_any(values: Iterable[T]) -> list[T | None]:
    """The distinct values. Without any, the None that a lookup takes for "any"."""
    return [*dict.fromkeys(values)] or [None]


def _united(
    answers: list[Iterator[T]], order: Callable[[T], Any], identity: Callable[[T], object]
) -> Iterator[T]:
    """Of the rows that have one identity, the first in order is kept."""
    if len(answers) == 1:
        return answers[0]  # which may be the whole table
    return (next(same) for _, same in groupby(merge(*answers, key=order), identity))


def _vrp_order(vrp: Vrp) -> tuple[Prefix, int, int, int, str]:
    return Prefix.parse(vrp.prefix), vrp.max_length, vrp.asn, -vrp.expires, vrp.ta
