"""How the published payloads differ from another validator's."""

from collections.abc import Iterator

from rpvalidator.compare.other_validators import PayloadKey, Payloads
from rpvalidator.model.resources import Prefix
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result import history, payloads
from rpvalidator.store.result.history import Change
from rpvalidator.store.result.published import Published


def differences(published: Published, theirs: Payloads) -> Iterator[Change]:
    """A payload that only we have counts as gained. A payload that only they have counts as lost.

    A lost payload comes with its cause, if a run on record lost it.
    """
    for kind, their_keys in theirs.items():
        ours = _OUR_PAYLOADS[kind](published)
        lacking = their_keys.difference(ours)
        lost = history.losses_of_ases(published, [key.asn for key in lacking])
        known = {change.payload: change for change in lost}
        for key in sorted([*lacking, *(ours.keys() - their_keys)]):
            change = change_of(published, kind, key, key in ours, ours.get(key, ""))
            yield change if change.gained else known.get(change.payload, change)


def change_of(
    published: Published, kind: PayloadKind, key: PayloadKey, is_ours: bool, ta: str = ""
) -> Change:
    run, prefix = published.run, str(key.prefix) if key.prefix else None
    payload = kind.name, key.asn, prefix, key.max_length, key.ski, key.provider
    return Change(*payload, is_ours, run.id, run.validated_at, ta)


def _vrps(published: Published) -> dict[PayloadKey, str]:
    vrps = payloads.vrps(published)
    return {PayloadKey(Prefix.parse(vrp.prefix), vrp.max_length, vrp.asn): vrp.ta for vrp in vrps}


def _router_keys(published: Published) -> dict[PayloadKey, str]:
    return {PayloadKey(asn=key.asn, ski=key.ski): key.ta for key in payloads.router_keys(published)}


def _providers(published: Published) -> dict[PayloadKey, str]:
    return {
        PayloadKey(asn=aspa.customer, provider=provider): ""
        for aspa in payloads.aspas(published)
        for provider in aspa.providers
    }


# Each function gives our payloads of one kind, with the name of each payload's trust anchor.
_OUR_PAYLOADS = {VRPS: _vrps, ROUTER_KEYS: _router_keys, PROVIDERS: _providers}
