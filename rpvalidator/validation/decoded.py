"""Decoding a large file once, however many certificates name its directory."""

from collections.abc import Callable
from typing import Any, TypeVar

from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.objects.steps import Stepwise

T = TypeVar("T")

LARGE = 64 << 10  # bytes. The limit on objects already bounds the work on smaller files
_MOST_BYTES = 48 << 20

_outcomes: dict[tuple[Any, ...], Any] = {}  # by file and decoder, the longest unused first


async def decoded_in_steps(decode: Stepwise[..., T], data: bytes, *arguments: object) -> T:
    if len(data) < LARGE:
        return await decode.steps(data, *arguments)
    return decoded(decode, data, *arguments)


def decoded(decode: Callable[..., T], data: bytes, *arguments: object) -> T:
    if len(data) < LARGE:
        return decode(data, *arguments)
    key = data, decode, arguments
    outcome: T | Reason | None = _outcomes.pop(key, None)
    if outcome is None:
        while _outcomes and sum(len(each[0]) for each in _outcomes) + len(data) > _MOST_BYTES:
            del _outcomes[next(iter(_outcomes))]
        try:
            outcome = decode(data, *arguments)
        except Rejection as rejection:
            outcome = rejection.reason
    _outcomes[key] = outcome
    if isinstance(outcome, Reason):
        raise Rejection.of(outcome)
    return outcome
