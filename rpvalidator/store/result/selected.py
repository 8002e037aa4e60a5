"""The objects that have any of several statuses and any of several types."""

from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby, product

from rpvalidator.store.result import reports
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import ObjectStatus


def objects(
    published: Published, statuses: Iterable[str], kinds: Iterable[str]
) -> Iterator[ObjectStatus]:
    questions = product({*statuses} or [None], {*kinds} or [None])
    answers = (reports.objects(published, status, kind) for status, kind in questions)
    return (each for each, _ in groupby(merge(*answers)))
