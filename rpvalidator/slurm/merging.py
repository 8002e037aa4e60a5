"""Unites several SLURM files, and refuses files that overlap."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import ProviderRow, RouterKeyRow
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.slurm.reader import Slurm


def unite(files: Sequence[Slurm]) -> LocalExceptions:
    """RFC 8416 4.2: the union of the files, provided that no resource is in two files."""
    _refuse_overlaps(claim for file in files for claim in _claims(file))
    return LocalExceptions(
        [each for file in files for each in file.exceptions.filters],
        [each for file in files for each in file.exceptions.assertions],
    )


class _Claim(NamedTuple):
    """A range of resources that a file filters or asserts."""

    space: str  # ranges in different spaces never overlap
    first: int
    last: int
    file: str
    words: str


def _claims(file: Slurm) -> Iterator[_Claim]:
    for row_type, asn, prefix, _ in (*file.exceptions.filters, *file.asserted):
        if prefix:
            space = f"{prefix.width}-bit addresses"
            yield _Claim(space, prefix.address, prefix.last, file.name, str(prefix))
        elif asn is not None and row_type is RouterKeyRow:
            yield _Claim("keys", asn, asn, file.name, f"the router keys of AS{asn}")
        elif asn is not None and row_type is ProviderRow:
            yield _Claim("providers", asn, asn, file.name, f"the providers of AS{asn}")


def _refuse_overlaps(claims: Iterable[_Claim]) -> None:
    furthest: _Claim | None = None  # of the claims so far, the claim that ends last
    for claim in sorted(claims):
        if furthest and furthest.space == claim.space and claim.first <= furthest.last:
            if furthest.file != claim.file:
                raise InputError(
                    f"SLURM files overlap: {furthest.file} has {furthest.words} and "
                    f"{claim.file} has {claim.words}; keep each resource in one file"
                )
            if claim.last <= furthest.last:
                continue
        furthest = claim
