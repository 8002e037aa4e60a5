"""Work in steps, so that the signatures of many objects are verified in one go.

RSA and the interpreter push each other out of the processor's caches. So the code that checks an
object is a coroutine, which hands over each verification and waits for it. It needs no event loop.
"""

from collections.abc import Callable, Coroutine, Generator, Iterable
from types import coroutine
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

Call = Callable[[], None]
Steps = Coroutine[list[Call], None, T]


@coroutine
def hand_over(calls: list[Call]) -> Generator[list[Call], None, None]:
    """Ends a step. The calls have been made when this returns."""
    yield calls


async def together(works: Iterable[Steps[T]]) -> list[T]:
    """Each step of this is one step of every work. The results are in the order of the works."""
    unfinished = dict(enumerate(works))
    results: list[Any] = [None] * len(unfinished)
    try:
        while unfinished:
            calls: list[Call] = []
            for index, work in list(unfinished.items()):
                try:
                    calls += work.send(None)
                except StopIteration as end:
                    results[index] = end.value
                    del unfinished[index]
            if unfinished:
                await hand_over(calls)
    finally:
        for work in unfinished.values():
            work.close()
    return results


def finish(work: Steps[T]) -> T:
    try:
        while True:
            for call in work.send(None):
                call()
    except StopIteration as end:
        result: T = end.value
        return result


class Stepwise(Generic[P, T]):
    """Makes a coroutine a plain function. Another coroutine awaits its `steps` instead."""

    def __init__(self, steps: Callable[P, Steps[T]]) -> None:
        self.steps = steps

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        return finish(self.steps(*arguments, **keywords))
