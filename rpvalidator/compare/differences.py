"""How the published payloads differ from another validator's."""

from collections.abc import Iterator
from typing import Any

from rpvalidator.compare.other_validators import Payloads
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result import history, payloads
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published


def differences(published: Published, theirs: Payloads) -> Iterator[Change]:
    """As if their file were the run before: what we alone have is gained, and the rest lost.

    What we lack comes with the cause, if a run on record lost it.
    """
    run = published.run
    for kind, their_payloads in theirs.items():
        ours = dict(_own(published, kind))
        lacking = their_payloads.difference(ours)
        lost = history.losses_of_ases(published, [_fields(kind, key)[0] for key in lacking])
        known = {change.payload: change for change in lost}
        for key in sorted([*lacking, *(ours.keys() - their_payloads)]):
            change = Change(
                kind,
                *_fields(kind, key),
                key in ours,
                run.id,
                run.validated_at,
                ours.get(key, ""),
                None,
                None,
                None,
                None,
            )
            yield change if change.gained else known.get(change.payload, change)


def _own(published: Published, kind: str) -> Iterator[tuple[tuple[Any, ...], str]]:
    """Each payload as `Payloads` has it, and its trust anchor."""
    if kind == "vrp":
        return (
            ((Prefix.parse(each.prefix), each.max_length, each.asn), each.ta)
            for each in payloads.vrps(published)
        )
    if kind == "router_key":
        return (((each.asn, each.ski), each.ta) for each in payloads.router_keys(published))
    return (
        ((each.customer, provider), "")
        for each in payloads.aspas(published)
        for provider in each.providers
    )


def _fields(
    kind: str, key: tuple[Any, ...]
) -> tuple[int, str | None, int | None, bytes | None, int | None]:
    if kind == "vrp":
        return key[2], str(key[0]), key[1], None, None
    return (
        (key[0], None, None, key[1], None)
        if kind == "router_key"
        else (key[0], None, None, None, key[1])
    )
