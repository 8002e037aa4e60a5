"""The result as a Canonical Cache Representation, and the hashes of its states."""

from base64 import b64encode
from collections.abc import Iterator, Mapping

from rpvalidator.ccr import writer
from rpvalidator.store.result.published import Published

StateHashes = Mapping[writer.Aspect, bytes]


def as_ccr(published: Published) -> list[bytes]:
    """DER gives each length before its contents, so the file is complete before it is written."""
    return writer.encode_ccr(published.run.validated_at, _states(published))


def state_hashes(published: Published) -> StateHashes:
    """This reads every manifest and payload, which takes seconds for the whole RPKI."""
    return {state.aspect: state.sha256 for state in _states(published)}


def hash_fields(hashes: StateHashes) -> dict[str, str]:
    """With the names and in the base64 of rpki-client's JSON."""
    return {f"ccr_{each.name}_hash": b64encode(hashes[each]).decode() for each in hashes}


def _states(published: Published) -> Iterator[writer.EncodedState]:
    from rpvalidator.ccr import cache_state  # `status --check` must not wait for this

    yield writer.manifest_state(
        cache_state.united_manifests(cache_state.manifests_by_point(published).values())
    )
    yield writer.roa_payload_state(cache_state.vrps(published))
    yield writer.aspa_payload_state(cache_state.aspas(published))
    yield writer.trust_anchor_state(cache_state.trust_anchors(published))
    yield writer.router_key_state(cache_state.router_keys(published))
