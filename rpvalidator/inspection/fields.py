"""Decodes an object, TAL, CCR or RRDP file into fields to show, even if the file is broken."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.ccr import writer
from rpvalidator.ccr.export import hash_fields
from rpvalidator.ccr.reader import Ccr
from rpvalidator.explain.explanation import time_or_none
from rpvalidator.fetch import rrdp_xml
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import decode_text
from rpvalidator.model.times import format_time
from rpvalidator.objects import checklist, lenient, oids, signatures
from rpvalidator.objects.aspa import decode_aspa
from rpvalidator.objects.certificate import read_any_certificate
from rpvalidator.objects.crl import TbsCertList, decode_crl
from rpvalidator.objects.der import Signed, Time, decode, instant
from rpvalidator.objects.extensions import read_authority_key_identifier
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.keys import rsa_key_identifier
from rpvalidator.objects.manifest import ManifestContent, decode_manifest
from rpvalidator.objects.names import read_issuer
from rpvalidator.objects.prefix_list import decode_prefix_list
from rpvalidator.objects.roa import decode_roa
from rpvalidator.objects.signed import SignedData, decode_signed_object
from rpvalidator.objects.tak import Tak, TaKey, decode_tak, read_keys
from rpvalidator.objects.tal import Tal

Fields = dict[str, object]

_LIMITS = Limits()
_LABEL_WIDTH = 21
_LONGEST_NUMBER = 512  # bits; Python refuses to print an integer of a few thousand digits
_TYPE_OF_CONTENT = {
    oids.ROA: "roa",
    oids.MANIFEST: "mft",
    oids.ASPA: "asa",
    oids.CHECKLIST: "sig",
    oids.PREFIX_LIST: "spl",
    oids.GHOSTBUSTERS: "gbr",
    oids.TAK: "tak",
}
_CHECKS: dict[str, Callable[[bytes], tuple[str, ...]]] = {
    "cer": lambda data: read_any_certificate(data).deviations,
    "crl": lambda data: decode_crl(data).deviations,
    "roa": lambda data: decode_roa(data).signed.deviations,
    "mft": lambda data: decode_manifest(data, _LIMITS.manifest_entries).signed.deviations,
    "asa": lambda data: decode_aspa(data).signed.deviations,
    "sig": lambda data: checklist.decode_checklist(data).signed.deviations,
    "spl": lambda data: decode_prefix_list(data).signed.deviations,
    "gbr": lambda data: decode_ghostbusters(data).signed.deviations,
    "tak": lambda data: check_tak_alone(data).signed.deviations,
}


class DecodedFile(NamedTuple):
    type: str  # a file extension, or an RRDP file's root element
    fields: Fields
    reason: Reason | None = None  # the first broken rule that can be found without the issuer
    deviations: tuple[str, ...] = ()  # tolerable rules that it breaks


def der_from_pem(data: bytes) -> bytes:
    """The DER inside a PEM file. Any other file is returned unchanged."""
    text = "" if data[:1] == b"\x30" else decode_text(data, replace=True)
    _, begin, rest = text.partition("-----BEGIN ")
    if not begin:
        return data
    try:
        return b64decode(rest.partition("-----")[2].partition("-----END")[0])
    except ValueError:
        raise InputError("its PEM is not valid base64; was part of it lost in copying?") from None


def decode_object(extension: str, data: bytes) -> DecodedFile | None:
    """The content decides the type. The extension is used only if nothing can be decoded."""
    kind, fields = extension, Fields()
    if wrapped := lenient.signed_data(data):
        content_type = wrapped.encapsulated.content_type
        kind, fields = _TYPE_OF_CONTENT.get(content_type, ""), _signed_fields(wrapped, data)
        if not kind:
            try:
                decode_signed_object(data, content_type)
            except Rejection as rejection:
                fields["note"] = f"by the profile of published objects, {rejection}"
            unsupported = Reason.of(Rule.OBJECT_UNSUPPORTED, content_type.dotted_string)
            return DecodedFile("signed-object", fields, unsupported)
    elif certificate := lenient.certificate_in(data):
        kind, fields = "cer", _certificate_fields(certificate)
    elif crl := lenient.attempt(lambda: _crl_fields(data)):
        kind, fields = "crl", crl
    if kind not in _CHECKS:
        return None
    try:
        return DecodedFile(kind, fields, None, _CHECKS[kind](data))
    except Rejection as rejection:
        return DecodedFile(kind, fields, rejection.reason)


def check_tak_alone(data: bytes) -> Tak:
    """A TAK holds its issuer's key, so that signature needs no cache."""
    tak = signed, keys = decode_tak(data)
    issued = signed.certificate.signature
    if (issued.authority_key_id or b"").hex().upper() != keys.current.key_id:
        raise Rejection(Rule.TAK_CURRENT_KEY, keys.current.key_id, issued.authority_key_id)
    signatures.verify(keys.current.key_info, issued.value, issued.signed_bytes, Rule.PATH_SIGNATURE)
    return tak


def field_lines(fields: Fields, margin: str = "") -> Iterator[str]:
    for name, value in fields.items():
        label = margin + name.replace("_", " ")
        if isinstance(value, dict):
            yield label
            yield from field_lines(value, margin + "  ")
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            if item is not None:
                yield f"{label:<{_LABEL_WIDTH}}{field_text(name, item)}"
                label = ""


def field_text(name: str, item: object) -> str:
    """One value of a field, as people read it."""
    if isinstance(item, dict):
        (_, first), *others = item.items()
        named = (
            f"{key} {' '.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in others
            if value not in (None, [])
        )
        return "  ".join([str(first), *named])
    if isinstance(item, bool):
        return "yes" if item else "no"
    return f"AS{item}" if name in ("asn", "customer_asid", "providers") else str(item)


def _hex(value: bytes | None) -> str | None:
    return None if value is None else value.hex().upper()


def _number(value: int) -> str:
    """As text, since JSON readers round an integer of 20 octets."""
    bits = value.bit_length()
    return str(value) if bits <= _LONGEST_NUMBER else f"an integer of {bits} bits"


def _time(value: Time | None) -> str | None:
    return time_or_none(lenient.attempt(lambda: instant(value))) if value else None


def _certificate_fields(certificate: lenient.PartialObject) -> Fields:
    fields: Fields = {
        "ca": certificate.is_ca,
        "serial": _number(certificate.serial),
        "subject": certificate.subject,
        "issuer": certificate.issuer,
        "not_before": time_or_none(certificate.not_before),
        "not_after": time_or_none(certificate.not_after),
        "ski": _hex(certificate.key_id),
        "aki": _hex(certificate.authority_key_id),
        "issuer_uri": certificate.issuer_uri,
        "crl_uris": certificate.crl_uris,
        "resources": certificate.resources and certificate.resources.items(),
    }
    if certificate.publication:
        directory, manifests, notify = certificate.publication
        manifest = directory + manifests[0]
        fields |= {"publication_point": directory, "manifest": manifest, "notify": notify}
    return fields | ({"object_uris": certificate.locations} if certificate.locations else {})


def _crl_fields(data: bytes) -> Fields:
    signed = decode(Signed, data, Rule.CRL_MALFORMED)
    crl = decode(TbsCertList, signed.to_be_signed, Rule.CRL_MALFORMED)
    values = {each.identifier: each.value for each in crl.extensions or ()}
    number, key = values.get(oids.CRL_NUMBER, b""), values.get(oids.AUTHORITY_KEY_IDENTIFIER, b"")
    return {
        "issuer": lenient.attempt(lambda: read_issuer(crl.issuer).text),
        "aki": _hex(lenient.attempt(lambda: read_authority_key_identifier(key))),
        "number": lenient.attempt(lambda: _number(decode(int, number, Rule.CRL_NUMBER))),
        "this_update": _time(crl.this_update),
        "next_update": _time(crl.next_update),
        "revoked": [
            {"serial": _number(each.serial), "date": _time(each.revocation_date)}
            for each in crl.revoked or ()
        ],
    }


def _signed_fields(wrapped: SignedData, data: bytes) -> Fields:
    content_type, content = wrapped.encapsulated.content_type, wrapped.encapsulated.content or b""
    fields: Fields = {"content_type": content_type.dotted_string}
    for signer in wrapped.signers.as_list()[:1]:
        for attribute in signer.signed_attributes.as_list() if signer.signed_attributes else ():
            for value in attribute.values.as_list():
                if attribute.type == oids.SIGNING_TIME and isinstance(value, Time):
                    fields["signing_time"] = _time(value)
    fields |= lenient.attempt(lambda: _content_fields(content_type, content, data)) or {}
    certificate = lenient.certificate_in(data)
    return fields | {"certificate": certificate and _certificate_fields(certificate)}


def _content_fields(content_type: oids.Oid, content: bytes, data: bytes) -> Fields:
    if content_type == oids.ROA and (origins := lenient.origins_in(data)):
        prefixes = [{"prefix": str(prefix), "maxLength": most} for prefix, most in origins[1]]
        return {"asn": origins[0], "prefixes": prefixes}
    if content_type == oids.ASPA and (providers := lenient.providers_in(data)):
        return {"customer_asid": providers[0], "providers": providers[1]}
    if content_type == oids.PREFIX_LIST and (listed := lenient.prefix_list_in(data)):
        return {"asn": listed.asn, "prefixes": list(map(str, listed.prefixes))}
    if content_type == oids.GHOSTBUSTERS:
        return {"vcard": content.decode(errors="replace").splitlines()}
    if content_type == oids.TAK:
        return {
            role: key and _key_fields(key) for role, key in read_keys(content)._asdict().items()
        }
    if content_type == oids.CHECKLIST:
        decoded = decode(checklist.RpkiSignedChecklist, content, Rule.RSC_MALFORMED)
        resources = lenient.attempt(lambda: checklist.read_resource_block(decoded.resources))
        entries = checklist.read_entries(decoded)
        return {
            "resources": resources and resources.items(),
            "entries": [{"sha256": digest.hex(), "name": name} for name, digest in entries],
        }
    if content_type == oids.MANIFEST:
        manifest = decode(ManifestContent, content, Rule.MANIFEST_MALFORMED)
        return {
            "number": _number(manifest.number),
            "this_update": _time(manifest.this_update),
            "next_update": _time(manifest.next_update),
            "files": [
                {"name": each.file.as_str(), "sha256": each.hash.as_bytes().hex()}
                for each in manifest.files
            ],
        }
    return {}


def _key_fields(key: TaKey) -> Fields:
    pubkey = b64encode(key.key_info).decode()
    return {"comments": key.comments, "uris": key.uris, "ski": key.key_id, "pubkey": pubkey}


def tal_fields(tal: Tal) -> Fields:
    ski, pubkey = _hex(rsa_key_identifier(tal.key_info)), b64encode(tal.key_info).decode()
    return {"name": tal.name, "uris": tal.uris, "ski": ski, "pubkey": pubkey}


def ccr_fields(found: Ccr) -> Fields:
    """A state that the file lacks has no fields."""
    fields: Fields = {"produced_at": format_time(found.produced_at), **hash_fields(found.hashes)}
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


def _manifest_fields(manifest: writer.ManifestInstance) -> Fields:
    return {
        "uri": manifest.locations[0],
        "number": str(manifest.number),
        "this_update": format_time(manifest.this_update),
        "aki": manifest.aki.hex().upper(),
        "sha256": manifest.sha256.hex(),
        "size": manifest.size,
        "subordinates": [each.hex().upper() for each in manifest.subordinates],
    }


def decode_rrdp(chunks: Callable[[], Iterable[bytes]]) -> DecodedFile:
    """Reads a stream. Only the URI, size and hash of each object are kept."""
    kind, fields = "rrdp", Fields()
    try:
        root = rrdp_xml.root_name(chunks())
        if root not in ("notification", "snapshot", "delta"):
            raise Rejection(Rule.RRDP_MALFORMED, f"<{root}>", "a notification, snapshot or delta")
        kind = root
        if kind == "notification":
            header, snapshot, deltas = rrdp_xml.parse_notification(chunks())
            listed = [{"serial": serial} | deltas[serial]._asdict() for serial in sorted(deltas)]
            fields = header._asdict() | {"snapshot": snapshot._asdict(), "deltas": listed}
        else:
            header, changes = rrdp_xml.parse_changes(chunks(), kind, _LIMITS.object_bytes)
            elements: list[Fields] = []
            fields = header._asdict() | {"elements": elements}
            for change in changes:  # the elements before an error are still shown
                elements.append(_element_fields(change))
    except Rejection as rejection:
        return DecodedFile(kind, fields, rejection.reason)
    return DecodedFile(kind, fields)


def _element_fields(change: rrdp_xml.FileChange) -> Fields:
    content = change.content
    return {
        "action": "withdraw" if change.withdraws else "publish",
        "uri": change.uri,
        "size": None if content is None else len(content),
        "sha256": None if content is None else sha256(content).hexdigest(),
        "replaces": change.replaces and change.replaces.hex(),
    }
