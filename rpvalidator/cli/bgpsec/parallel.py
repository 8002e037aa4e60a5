"""Processes a stream in batches on every core. The order is kept, and memory use is bounded."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from itertools import chain, islice
from typing import Any, TypeVar

from rpvalidator.model.errors import Error

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH = 200

_function: Callable[[list[Any]], list[Any]]  # set in each worker, so that it is never pickled


def map_batches(
    function: Callable[[list[Item]], list[Result]], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """No more workers start than there are batches, and none for a single batch."""
    remaining = iter(items)
    batches = iter(lambda: list(islice(remaining, BATCH)), [])
    first = list(islice(batches, jobs))
    if len(first) <= 1:
        yield from chain.from_iterable(map(function, chain(first, batches)))
        return

    pool = ProcessPoolExecutor(
        len(first), multiprocessing.get_context("fork"), _prepare_worker, (function,)
    )
    pending: deque[Future[list[Result]]] = deque()
    try:
        for batch in chain(first, batches):
            pending.append(pool.submit(_apply, batch))
            if len(pending) > 3 * len(first):
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    except BrokenProcessPool:
        raise Error("a worker process was killed; is the machine short of memory?") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker(function: Callable[[list[Any]], list[Any]]) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends the pool
    for number in (signal.SIGTERM, signal.SIGHUP):
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed outright cannot end its pool."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _apply(batch: list[Any]) -> list[Any]:
    return _function(batch)
