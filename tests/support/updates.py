"""BGP messages built octet by octet from the RFCs' figures, apart from the product's encoder."""

import ipaddress
import struct
from functools import cache
from hashlib import sha256

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256

from rpvalidator.bgpsec import KeySet, Signer
from rpvalidator.lab.keys import describe_router_key
from rpvalidator.model.payloads import RouterKey

CONFED = 0x80


@cache
def private_key(name):
    return ec.derive_private_key(int.from_bytes(sha256(b"%d" % name).digest()[:31]), ec.SECP256R1())


@cache
def router_key(asn):
    key_info, ski = describe_router_key(private_key(asn).public_key())
    return RouterKey(asn, ski, key_info, "test", 2**32)


@cache
def key_set(*asns):
    return KeySet(map(router_key, asns))


def signer(asn, confederation=None):
    return Signer(private_key(asn), confederation_key=confederation and private_key(confederation))


def framed(body, kind=2):
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def attribute(flags, code, value):
    return struct.pack("!BBH" if flags & 0x10 else "!BBB", flags, code, len(value)) + value


def update(*attributes, nlri=b"", withdrawn=b""):
    fields = (withdrawn, b"".join(attributes))
    return framed(b"".join(struct.pack("!H", len(each)) + each for each in fields) + nlri)


ORIGIN = attribute(0x40, 1, b"\0")
NEXT_HOP = attribute(0x40, 3, bytes([192, 0, 2, 1]))
KEEPALIVE = framed(b"", 4)


def nlri(prefix):
    network = ipaddress.ip_network(prefix)
    return bytes([network.prefixlen]) + network.network_address.packed[: -(-network.prefixlen // 8)]


def family(prefix):
    return struct.pack("!HB", 2 if ":" in prefix else 1, 1)


def reach(prefix, octets=None):
    next_hop = ipaddress.ip_address("2001:db8::1" if ":" in prefix else "192.0.2.1").packed
    value = family(prefix) + bytes([len(next_hop)]) + next_hop + b"\0" + (octets or nlri(prefix))
    return attribute(0x80, 14, value)


def as_path(*asns, kind=2):
    return attribute(0x40, 2, struct.pack(f"!BB{len(asns)}I", kind, len(asns), *asns))


def sign_hops(hops, target, prefix):
    """`hops` run from the origin: an AS, or (AS, pCount, flags). Results are newest first."""
    hops = [hop if isinstance(hop, tuple) else (hop, 1, 0) for hop in hops]
    targets = [asn for asn, _, _ in hops[1:]] + [target]
    segments, signatures, covered = [], [], b"\x01" + family(prefix) + nlri(prefix)
    for (asn, pcount, flags), to in zip(hops, targets, strict=True):
        segments.insert(0, struct.pack("!BBI", pcount, flags, asn))
        covered = b"".join(signatures[:1]) + segments[0] + covered
        algorithm = ec.ECDSA(SHA256(), deterministic_signing=True)
        value = private_key(asn).sign(struct.pack("!I", to) + covered, algorithm)
        signatures.insert(0, router_key(asn).ski + struct.pack("!H", len(value)) + value)
    return segments, signatures


def bgpsec_path(segments, *blocks, flags=0x90, code=33):
    parts = [b"".join(segments), *(bytes([suite]) + b"".join(each) for suite, each in blocks)]
    return attribute(flags, code, b"".join(struct.pack("!H", 2 + len(p)) + p for p in parts))


def signed(hops, target, prefix="10.0.0.0/16", suites=(1,), others=(), code=33):
    segments, signatures = sign_hops(hops, target, prefix)
    path = bgpsec_path(segments, *((suite, signatures) for suite in suites), code=code)
    return update(reach(prefix), ORIGIN, *others, path)


def open_message(*capabilities):
    parameters = b"".join(bytes([2, len(each)]) + each for each in capabilities)
    return framed(struct.pack("!BHHIB", 4, 23456, 90, 1, len(parameters)) + parameters, 1)


def dump(data, offset="{:04x}   ", gap="", group=1):
    """Rows of 16 octets between an offset and a column of characters."""
    rows = []
    for start in range(0, len(data), 16):
        row = data[start : start + 16]
        octets = f"{row[:8].hex(' ', -group)} {gap}{row[8:].hex(' ', -group)}"
        text = "".join(chr(octet) if 32 < octet < 127 else "." for octet in row)
        rows.append(f"{offset.format(start)}{octets:<48}  {text}\n")
    return "".join(rows)


def samples():
    """One of each shape, to seed a fuzzer."""
    extras = attribute(0x80, 4, bytes(4)), attribute(0xC0, 8, bytes(8)), attribute(0xC0, 99, b"x")
    ten = nlri("10.0.0.0/8")
    return [
        signed([1, 2], 9, others=extras),
        signed([(1, 200, 0), (2, 100, 0)], 9, "2001:db8::/33", suites=(1, 247)),
        signed([1, (8, 0, CONFED), (2, 1, CONFED)], 9),
        signed([1], 9, suites=(251,)),
        signed([1], 9, others=[attribute(*each, b"\1" * 8) for each in ((0xC0, 7), (0x80, 10))]),
        signed([1], 9, others=[attribute(0xC0, 128, bytes(4) + ORIGIN + as_path(1))]),
        signed([1], 9, code=30) + KEEPALIVE,
        update(ORIGIN, as_path(1, 2, kind=1), NEXT_HOP, nlri=ten, withdrawn=ten),
        update(reach("10.0.0.0/8", ten * 2), ORIGIN, NEXT_HOP, nlri=ten),
        update(attribute(0x80, 15, family("::/0") + nlri("2001:db8::/32"))),
        open_message(bytes.fromhex("010400010001 0703080001"), bytes.fromhex("41040000fbf0 0600")),
        dump(KEEPALIVE * 2).encode(),
        b"A title:\n" + KEEPALIVE.hex(" ").encode(),
    ]
