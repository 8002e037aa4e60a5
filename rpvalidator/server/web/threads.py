"""Where HTTP answers are made, so that the event loop is left to the routers."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rpvalidator.model.errors import BusyError

T = TypeVar("T")

_MOST_WAITING = 256  # a client can leave, and its request stay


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
