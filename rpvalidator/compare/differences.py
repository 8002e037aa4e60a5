"""How the published payloads differ from another validator's."""

from collections.abc import Iterable, Iterator

from rpvalidator.compare.other_validators import PayloadKey, Payloads
from rpvalidator.routes.readers.columns import parse_prefix
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result import history, served_payloads
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published


def differences(published: Published, theirs: Payloads) -> Iterator[Change]:
    """A payload that only we have counts as gained. A payload that only they have counts as lost.

    A lost payload comes with its cause, if a run on record lost it.
    """
    for kind, their_keys in theirs.items():
        lacking, only_ours = set(their_keys), {}
        for key, ta in _OUR_PAYLOADS[kind](published):
            try:
                lacking.remove(key)
            except KeyError:
                only_ours[key] = ta
        lost = history.losses_of_ases(published, [key.asn for key in lacking])
        known = {change.payload: change for change in lost}
        for key in sorted([*lacking, *only_ours]):
            change = change_of(published, kind, key, key in only_ours, only_ours.get(key, ""))
            yield change if change.gained else known.get(change.payload, change)


def change_of(
    published: Published, kind: PayloadKind, key: PayloadKey, is_ours: bool, ta: str = ""
) -> Change:
    run, prefix = published.run, str(key.prefix) if key.prefix else None
    payload = kind.name, key.asn, prefix, key.max_length, key.ski, key.provider
    return Change(*payload, is_ours, run.id, run.validated_at, ta)


def _vrps(published: Published) -> Iterable[tuple[PayloadKey, str]]:
    for asn, prefix, max_length, ta, _ in served_payloads.vrps(published):
        yield PayloadKey(parse_prefix(prefix), max_length, asn), ta


def _router_keys(published: Published) -> Iterable[tuple[PayloadKey, str]]:
    keys = served_payloads.router_keys(published)
    return {PayloadKey(asn=key.asn, ski=key.ski): key.ta for key in keys}.items()


def _providers(published: Published) -> Iterable[tuple[PayloadKey, str]]:
    for aspa in served_payloads.aspas(published):
        yield from ((PayloadKey(asn=aspa.customer, provider=each), "") for each in aspa.providers)


# Each function gives our distinct payloads of one kind, each with the name of its trust anchor.
_OUR_PAYLOADS = {VRPS: _vrps, ROUTER_KEYS: _router_keys, PROVIDERS: _providers}
