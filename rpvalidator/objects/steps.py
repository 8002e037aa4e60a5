"""Work in steps, so that one step is taken for many objects before the next begins.

RSA, the DER decoder and the interpreter push each other out of the processor's caches. So the code
that checks an object is a coroutine, which pauses between them. It needs no event loop.
"""

from collections.abc import Callable, Coroutine, Generator, Iterable
from types import coroutine
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

Steps = Coroutine[None, None, T]


@coroutine
def next_step() -> Generator[None, None, None]:
    yield


async def together(works: Iterable[Steps[T]]) -> list[T]:
    """Each step of this is one step of every work. The results are in the order of the works."""
    unfinished = dict(enumerate(works))
    results: list[Any] = [None] * len(unfinished)
    try:
        while unfinished:
            for index, work in list(unfinished.items()):
                try:
                    work.send(None)
                except StopIteration as end:
                    results[index] = end.value
                    del unfinished[index]
            if unfinished:
                await next_step()
    finally:
        for work in unfinished.values():
            work.close()
    return results


def finish(work: Steps[T]) -> T:
    try:
        while True:
            work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result


class Stepwise(Generic[P, T]):
    """Makes a coroutine a plain function. Another coroutine awaits its `steps` instead."""

    def __init__(self, steps: Callable[P, Steps[T]]) -> None:
        self.steps = steps

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        return finish(self.steps(*arguments, **keywords))
