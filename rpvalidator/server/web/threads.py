"""The threads that make HTTP answers, so that the event loop stays free for routers."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rpvalidator.model.errors import BusyError

T = TypeVar("T")

_MOST_WAITING = 256  # a request stays in the queue even after its client disconnects
_of_thread = threading.local()


class Threads:
    def __init__(self, name: str, is_stopping: Callable[[], bool] = lambda: False) -> None:
        self._pool = ThreadPoolExecutor(2, name, setattr, (_of_thread, "is_stopping", is_stopping))
        self._waiting = 0

    async def run(self, work: Callable[[], T]) -> T:
        if self._waiting >= _MOST_WAITING:
            raise BusyError("too many requests are waiting; try again")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._pool.submit(work))
        finally:
            self._waiting -= 1


def refuse_if_stopping() -> None:
    """Long work calls this often, since the process cannot exit before its threads end."""
    if hasattr(_of_thread, "is_stopping") and _of_thread.is_stopping():
        raise BusyError("the server is stopping")
