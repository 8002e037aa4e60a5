"""RPKI objects decoded with asn1crypto alone. No code or schema is shared with the validator."""

from hashlib import sha1

from asn1crypto import cms, core, crl, x509

WIDTHS = {b"\x00\x01": 32, b"\x00\x02": 128}
IP_RESOURCES, AS_RESOURCES = "1.3.6.1.5.5.7.1.7", "1.3.6.1.5.5.7.1.8"
VERSION = ("version", core.Integer, {"explicit": 0, "default": 0})


def sequence(*fields):
    return type("Sequence", (core.Sequence,), {"_fields": list(fields)})


def sequence_of(member):
    return type("SequenceOf", (core.SequenceOf,), {"_child_spec": member})


def choice(**alternatives):
    return type("Choice", (core.Choice,), {"_alternatives": list(alternatives.items())})


def inherit_or_ranges(value):
    entry = choice(one=value, range=sequence(("min", value), ("max", value)))
    return choice(inherit=core.Null, entries=sequence_of(entry))


IpBlocks = sequence_of(
    sequence(("family", core.OctetString), ("choice", inherit_or_ranges(core.BitString)))
)
AsIdentifiers = sequence(("asnum", inherit_or_ranges(core.Integer), {"explicit": 0}))
RoaAddress = sequence(("address", core.BitString), ("max", core.Integer, {"optional": True}))
RoaFamily = sequence(("family", core.OctetString), ("addresses", sequence_of(RoaAddress)))
Roa = sequence(VERSION, ("asn", core.Integer), ("blocks", sequence_of(RoaFamily)))
Aspa = sequence(VERSION, ("customer", core.Integer), ("providers", sequence_of(core.Integer)))
Manifest = sequence(
    VERSION,
    ("number", core.Integer),
    ("this_update", core.GeneralizedTime),
    ("next_update", core.GeneralizedTime),
    ("algorithm", core.ObjectIdentifier),
    ("files", sequence_of(sequence(("name", core.IA5String), ("hash", core.OctetBitString)))),
)


def seconds(time):
    return int(time.native.timestamp())


def address(bits, width, filler="0"):
    return int("".join(map(str, bits)).ljust(width, filler), 2)


def ranges(listed, low=int, high=int):
    if listed.name == "inherit":
        return None
    pairs = (each.values() if isinstance(each, dict) else (each, each) for each in listed.native)
    return tuple((low(first), high(last)) for first, last in pairs)


def resources(values):
    found = {32: (), 128: (), "as": ()}
    for block in IpBlocks.load(values[IP_RESOURCES]) if IP_RESOURCES in values else ():
        width = WIDTHS[block["family"].native]
        found[width] = ranges(
            block["choice"],
            lambda bits, width=width: address(bits, width),
            lambda bits, width=width: address(bits, width, "1"),
        )
    if AS_RESOURCES in values:
        found["as"] = ranges(AsIdentifiers.load(values[AS_RESOURCES])["asnum"])
    return tuple(found.values())


def name(value):
    labels = {"common_name": "CN", "serial_number": "serialNumber"}
    pairs = (pair for relative in value.chosen for pair in relative)
    return ",".join(f"{labels[pair['type'].native]}={pair['value'].native}" for pair in pairs)


def extensions(listed):
    return {each["extn_id"].dotted: each["extn_value"].contents for each in listed}


def key_id(values):
    if "2.5.29.35" in values:
        return x509.AuthorityKeyIdentifier.load(values["2.5.29.35"])["key_identifier"].native
    return None


def uris(values, method):
    """Those that the SIA gives for the access method id-ad `method`, exactly as encoded."""
    listed = x509.SubjectInfoAccessSyntax.load(values.get("1.3.6.1.5.5.7.1.11", b"\x30\x00"))
    return [
        each["access_location"].chosen.contents.decode("latin-1")
        for each in listed
        if each["access_method"].dotted == f"1.3.6.1.5.5.7.48.{method}"
    ]


def certificate(data):
    whole = x509.Certificate.load(data)
    body = whole["tbs_certificate"]
    signed_bytes, key = body.dump(), body["subject_public_key_info"]
    key_info, values = key.dump(), extensions(body["extensions"])
    key_bits = core.Sequence.load(key_info)[1].contents[1:]
    return {
        "serial": body["serial_number"].native,
        "subject": name(body["subject"]),
        "not_before": seconds(body["validity"]["not_before"]),
        "not_after": seconds(body["validity"]["not_after"]),
        "key_info": key_info,
        "key_id": sha1(key_bits).digest(),
        "resources": resources(values),
        "signature": (name(body["issuer"]), key_id(values), signed_bytes, whole.signature),
        "manifests": uris(values, 10),
        "notify": uris(values, 13),
        "locations": uris(values, 11),
    }


def revocation_list(data):
    whole = crl.CertificateList.load(data)
    body = whole["tbs_cert_list"]
    signed_bytes, values = body.dump(), extensions(body["crl_extensions"])
    return {
        "number": core.Integer.load(values["2.5.29.20"]).native,
        "this_update": seconds(body["this_update"]),
        "next_update": seconds(body["next_update"]),
        "revoked": sorted(each["user_certificate"].native for each in body["revoked_certificates"]),
        "signature": (name(body["issuer"]), key_id(values), signed_bytes, whole.signature),
    }


def signed_data(data):
    return cms.ContentInfo.load(data)["content"]


def signed_object(data):
    wrapper = signed_data(data)
    attributes = wrapper["signer_infos"][0]["signed_attrs"]
    times = [each["values"][0] for each in attributes if each["type"].native == "signing_time"]
    return {
        "certificate": certificate(wrapper["certificates"][0].chosen.dump()),
        "content": bytes(wrapper["encap_content_info"]["content"]),
        "signing_time": seconds(times[0]) if times else None,
    }


def roa(content):
    fields, prefixes = Roa.load(content).native, []
    for block in fields["blocks"]:
        width = WIDTHS[block["family"]]
        for bits, most in map(dict.values, block["addresses"]):
            prefix = (width, address(bits, width), len(bits))
            prefixes.append((prefix, len(bits) if most is None else most))
    return {"asn": fields["asn"], "prefixes": prefixes}


def aspa(content):
    fields = Aspa.load(content).native
    return {"customer": fields["customer"], "providers": tuple(fields["providers"])}


def manifest(content):
    fields = Manifest.load(content)
    return {
        "number": fields["number"].native,
        "this_update": seconds(fields["this_update"]),
        "next_update": seconds(fields["next_update"]),
        "hashes": {each["name"]: each["hash"] for each in fields["files"].native},
    }


def ghostbusters(content):
    lines = content.decode().replace("\r\n", "\n").replace("\n ", "").splitlines()[2:-1]
    pairs = (line.split(":", 1) for line in lines)
    return {"properties": tuple((key.split(";")[0], value) for key, value in pairs)}
