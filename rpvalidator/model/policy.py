"""The operator's choices that change what is valid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from enum import StrEnum

from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import TOLERABLE, TOLERATED_BY_DEFAULT


class ManifestPolicy(StrEnum):
    RFC9286 = "rfc9286"
    WARN = "warn"


@dataclass(frozen=True, slots=True)
class Policy:
    manifests: ManifestPolicy = ManifestPolicy.RFC9286
    strict: bool = False
    tolerate: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)
    constraints: Mapping[str, Constraints] = field(default_factory=dict)  # by trust anchor

    def rejects(self, code: str) -> bool:
        """Whether breaking this tolerable rule makes an object invalid."""
        return code not in self.tolerate and (self.strict or code not in TOLERATED_BY_DEFAULT)


def tolerable_codes(codes: Iterable[str]) -> tuple[str, ...]:
    """Sort the codes, and refuse any code that cannot be tolerated."""
    chosen = tuple(sorted(set(codes)))
    for code in chosen:
        if code not in TOLERABLE:
            choices = get_close_matches(code, TOLERABLE, 1, cutoff=0.8) or sorted(TOLERABLE)
            raise InputError(f"{code!r} cannot be tolerated; choose from {', '.join(choices)}")
    return chosen
