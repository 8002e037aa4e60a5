"""What `inspect` shows of a Canonical Cache Representation."""

from base64 import b64encode

from rpvalidator.ccr import writer
from rpvalidator.ccr.export import hash_fields, state_hashes
from rpvalidator.ccr.reader import decode_ccr
from rpvalidator.model.times import format_time
from rpvalidator.store.result.published import Published


def ccr_fields(data: bytes) -> dict[str, object]:
    """A state that the file lacks has no fields."""
    found = decode_ccr(data)
    fields: dict[str, object] = {
        "produced_at": format_time(found.produced_at),
        **hash_fields(found.hashes),
    }
    if writer.MANIFESTS in found.hashes:
        fields["most_recent_update"] = format_time(writer.most_recent_update(found.manifests))
        fields["manifests"] = list(map(_manifest_fields, found.manifests))
    if writer.VRPS in found.hashes:
        fields["vrps"] = [
            {"prefix": str(prefix), "maxLength": max_length, "asn": asn}
            for asn, addresses in found.vrps.items()
            for prefix, max_length in map(writer.split_roa_address, addresses)
        ]
    if writer.ASPAS in found.hashes:
        fields["aspas"] = [
            {"customer_asid": customer, "providers": providers}
            for customer, providers in found.aspas.items()
        ]
    if writer.TRUST_ANCHORS in found.hashes:
        fields["trust_anchors"] = [each.hex().upper() for each in found.trust_anchors]
    if writer.ROUTER_KEYS in found.hashes:
        fields["router_keys"] = [
            {"ski": ski.hex().upper(), "asn": asn, "pubkey": b64encode(key).decode()}
            for asn, keys in found.router_keys.items()
            for ski, key in keys
        ]
    return fields


def differing_states(fields: dict[str, object], published: Published) -> list[str]:
    """The titles of the file's states whose hashes are not those of the last run."""
    ours = state_hashes(published)
    return [
        aspect.title
        for aspect, (name, value) in zip(ours, hash_fields(ours).items(), strict=True)
        if fields.get(name, value) != value
    ]


def _manifest_fields(manifest: writer.ManifestInstance) -> dict[str, object]:
    return {
        "uri": manifest.locations[0],
        "number": str(manifest.number),
        "this_update": format_time(manifest.this_update),
        "aki": manifest.aki.hex().upper(),
        "sha256": manifest.sha256.hex(),
        "size": manifest.size,
        "subordinates": [each.hex().upper() for each in manifest.subordinates],
    }
