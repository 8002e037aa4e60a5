"""What `inspect` shows of a Canonical Cache Representation."""

from base64 import b64encode

from rpvalidator.export.ccr import hash_fields, state_hashes
from rpvalidator.inspection.fields import DecodedFile, Fields
from rpvalidator.model.times import format_time
from rpvalidator.objects import ccr
from rpvalidator.objects.ccr_reader import decode_ccr
from rpvalidator.store.result.published import Published


def decode_ccr_file(data: bytes) -> DecodedFile:
    """A state that the file lacks has no fields."""
    found = decode_ccr(data)
    fields: Fields = {"produced_at": format_time(found.produced_at), **hash_fields(found.hashes)}
    if ccr.MANIFESTS in found.hashes:
        fields["most_recent_update"] = format_time(ccr.most_recent_update(found.manifests))
        fields["manifests"] = list(map(_manifest_fields, found.manifests))
    if ccr.VRPS in found.hashes:
        fields["vrps"] = [
            {"prefix": str(prefix), "maxLength": max_length, "asn": asn}
            for asn, addresses in found.vrps.items()
            for prefix, max_length in map(ccr.split_roa_address, addresses)
        ]
    if ccr.ASPAS in found.hashes:
        fields["aspas"] = [
            {"customer_asid": customer, "providers": providers}
            for customer, providers in found.aspas.items()
        ]
    if ccr.TRUST_ANCHORS in found.hashes:
        fields["trust_anchors"] = [each.hex().upper() for each in found.trust_anchors]
    if ccr.ROUTER_KEYS in found.hashes:
        fields["router_keys"] = [
            {"ski": ski.hex().upper(), "asn": asn, "pubkey": b64encode(key).decode()}
            for asn, keys in found.router_keys.items()
            for ski, key in keys
        ]
    return DecodedFile("ccr", fields)


def differing_states(decoded: DecodedFile, published: Published) -> list[str]:
    """The titles of the file's states whose hashes are not those of the last run."""
    ours = state_hashes(published)
    return [
        aspect.title
        for aspect, (name, value) in zip(ours, hash_fields(ours).items(), strict=True)
        if decoded.fields.get(name, value) != value
    ]


def _manifest_fields(manifest: ccr.ManifestInstance) -> Fields:
    return {
        "uri": manifest.locations[0],
        "number": str(manifest.number),
        "this_update": format_time(manifest.this_update),
        "aki": manifest.aki.hex().upper(),
        "sha256": manifest.sha256.hex(),
        "size": manifest.size,
        "subordinates": [each.hex().upper() for each in manifest.subordinates],
    }
