"""The keys by which a file is found, and the keys that a question looks for.

A key is a prefix, a block of AS numbers, or a certificate's key identifier. A file's keys cover all
that it claims, and may cover more. Whoever finds a file still decodes it.
"""

from collections.abc import Iterable, Iterator, Sequence

from rpvalidator.explain.claims import Scope
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix, Range
from rpvalidator.objects import lenient
from rpvalidator.store.result.search import KeyRange

_ADDRESSES, _ASNS, _KEY_ID = b"P", b"A", b"K"
_ASN_WIDTH = 32  # a block of AS numbers is written as a prefix
_FAMILIES = (_ADDRESSES, IPV4_WIDTH), (_ADDRESSES, IPV6_WIDTH), (_ASNS, _ASN_WIDTH)
_EVERYTHING = {tag + Prefix(width, 0, 0).pack() for tag, width in _FAMILIES}

# Publishers choose these files, so the work and the keys for each are bounded.
_MOST_BYTES_DECODED = 128 << 10
_BYTES_FOR_A_KEY = 100
_COARSER_LENGTHS = 48, 32, 24, 20, 16, 8, 0


def keys_of(name: str, data: bytes) -> set[bytes]:
    key_id = lenient.subject_key_id(data) if name.endswith(".cer") else None
    keys = {_KEY_ID + key_id} if key_id else set()
    if len(data) > _MOST_BYTES_DECODED:
        return keys | _EVERYTHING
    try:
        claimed = list(_claimed(name, data))
    except Exception:  # a bug in reading one file must not stop a sync
        return keys | _EVERYTHING
    most = 1 + len(data) // _BYTES_FOR_A_KEY
    for (tag, width), ranges in zip(_FAMILIES, claimed, strict=False):
        blocks = [_block_around(width, each) for each in ranges or () if 0 <= each[0] < 1 << width]
        keys.update(tag + each for each in _at_most(most, blocks))
    return keys


def _claimed(name: str, data: bytes) -> Iterable[Iterable[Range] | None]:
    """The ranges of each family, in the order of `Resources`."""
    if name.endswith(".cer"):
        return lenient.resources_in(data)
    if name.endswith(".asa") and (aspa := lenient.providers_in(data)):
        return (), (), [(aspa[0], aspa[0])]
    if name.endswith(".roa") and (roa := lenient.origins_in(data)):
        return _routes(roa[0], [prefix for prefix, _ in roa[1]])
    if name.endswith(".spl") and (listed := lenient.prefix_list_in(data)):
        return _routes(*listed)
    return ()


def _routes(asn: int, prefixes: Sequence[Prefix]) -> Iterator[list[Range]]:
    for width in (IPV4_WIDTH, IPV6_WIDTH):
        yield [(each.address, each.last) for each in prefixes if each.width == width]
    yield [(asn, asn)]


def _block_around(width: int, bounds: Range) -> Prefix:
    first, last = bounds
    return Prefix(width, first, width).shortened(width - (first ^ last).bit_length())


def _at_most(most: int, blocks: list[Prefix]) -> set[bytes]:
    """Too many blocks are replaced by fewer, larger ones."""
    packed, lengths = {each.pack() for each in blocks}, iter(_COARSER_LENGTHS)
    while len(packed) > most:
        longest = next(lengths)
        packed = {each.shortened(min(each.length, longest)).pack() for each in blocks}
    return packed


def keys_in(scope: Scope, *, more_specifics: bool) -> Iterator[KeyRange]:
    asked = [(_ASNS, Prefix(_ASN_WIDTH, asn, _ASN_WIDTH)) for asn in scope.asns]
    for tag, prefix in asked + [(_ADDRESSES, each) for each in scope.prefixes]:
        yield from ((tag + each, tag + each) for each in prefix.packed_ancestry())
        if more_specifics:
            lowest, highest = prefix.packed_span()
            yield tag + lowest, tag + highest


def keys_naming(key_id: bytes) -> list[KeyRange]:
    return [(_KEY_ID + key_id, _KEY_ID + key_id)]
