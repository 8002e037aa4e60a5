"""The threads that make HTTP answers, so that the event loop stays free for routers."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rpvalidator.model.errors import BusyError

T = TypeVar("T")

_MOST_WAITING = 256  # a request stays in the queue even after its client disconnects


class Threads:
    def __init__(self, name: str) -> None:
        self._pool = ThreadPoolExecutor(2, name)
        self._waiting = 0

    async def run(self, work: Callable[[], T]) -> T:
        if self._waiting >= _MOST_WAITING:
            raise BusyError("too many requests are waiting; try again")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._pool.submit(work))
        finally:
            self._waiting -= 1
