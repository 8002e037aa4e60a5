"""The settings of a sync."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from os import PathLike
from os.path import abspath
from pathlib import Path
from typing import Any, Self

import cryptography

from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, Policy, tolerable_codes
from rpvalidator.model.times import HOUR, parse_duration, parse_time
from rpvalidator.store.attempts import Origin
from rpvalidator.sync.processes import usable_cores

_MOST_DEFAULT_JOBS = 8  # more workers would only wait for the one process that writes

DEFAULT_HISTORY = "30d"


def _paths(given: Iterable[str | PathLike[str]]) -> tuple[Path, ...]:
    return tuple(map(Path, [given] if isinstance(given, str | PathLike) else given))


def _manifest_policy(given: str) -> ManifestPolicy:
    if given not in tuple(ManifestPolicy):
        raise InputError(f"the manifest policy is rfc9286 or warn, not {given!r}")
    return ManifestPolicy(given)


def _seconds(given: int | str) -> int:
    return given if isinstance(given, int) and given >= 0 else parse_duration(str(given))


# Each keyword of `run_sync` that is a setting, and how its value becomes that of a field.
KEYWORDS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("tals", "slurm", "watch"), _paths),
    **dict.fromkeys(("mirror", "ca_bundle"), Path),
    **dict.fromkeys(("rsync_fallback", "keep_history"), _seconds),
    **dict.fromkeys(("offline", "revalidate", "rrdp", "rsync", "strict"), bool),
    **dict.fromkeys(("allow_dubious_hosts", "switch_keys"), bool),
    "at": lambda given: parse_time(str(given)),
    "jobs": int,
    "max_drop": float,
    "manifest_policy": _manifest_policy,
    "tolerate": lambda given: tolerable_codes([given] if isinstance(given, str) else given),
    "limits": lambda given: Limits().with_overrides(dict(given)),
}
_FIELD_OF = {"keep_history": "history", "manifest_policy": "manifests"}
_OF_THE_POLICY = ("manifests", "strict", "tolerate", "limits")


@dataclass(frozen=True, slots=True)
class Settings:
    data_dir: Path
    tals: tuple[Path, ...] = ()
    policy: Policy = field(default_factory=Policy)
    slurm: tuple[Path, ...] = ()
    watch: tuple[Path, ...] = ()
    offline: bool = False
    mirror: Path | None = None
    at: int | None = None
    revalidate: bool = False
    jobs: int = field(default_factory=lambda: min(usable_cores(), _MOST_DEFAULT_JOBS))
    rrdp: bool = True
    rsync: bool = True
    rsync_fallback: int = HOUR
    ca_bundle: Path | None = None
    allow_dubious_hosts: bool = False
    switch_keys: bool = False
    max_drop: float | None = None
    history: int = parse_duration(DEFAULT_HISTORY)
    accept_drop: bool = False  # only a flag of `sync` sets this
    reconfigure: bool = False  # no variable or key sets this
    interval: int | None = None  # the --interval of `serve`, in seconds
    # What the configuration file says about each keyword, if there is such a file.
    configured: Mapping[str, Origin] = field(default_factory=dict, compare=False)

    @classmethod
    def from_keywords(cls, data_dir: Path, given: Mapping[str, object]) -> Self:
        """Each of the `KEYWORDS` that is missing, or is None, gets its default."""
        values = {
            _FIELD_OF.get(keyword, keyword): convert(given[keyword])
            for keyword, convert in KEYWORDS.items()
            if given.get(keyword) is not None
        }
        policy = Policy(**{name: values.pop(name) for name in _OF_THE_POLICY if name in values})
        return cls(data_dir, policy=policy, **values)

    def __post_init__(self) -> None:
        if self.offline and self.mirror:
            raise InputError("--offline and --mirror exclude each other; choose one")
        if not (self.rrdp or self.rsync or self.offline or self.mirror):
            raise InputError("--no-rrdp and --no-rsync leave no way to fetch; use --offline")
        if self.mirror and not self.mirror.is_dir():
            raise InputError(f"the mirror {self.mirror} is not a directory")
        if self.ca_bundle and not self.ca_bundle.exists():
            raise InputError(f"the CA bundle {self.ca_bundle} does not exist")
        if self.jobs < 1:
            raise InputError("--jobs must be at least 1")

    def changed_options(self) -> dict[str, object]:
        """The settings that do not have their default, by keyword, as values for JSON."""
        usual = Settings(self.data_dir)
        return {
            keyword: _plain(self._value(keyword))
            for keyword in (*KEYWORDS, "accept_drop")
            if self._value(keyword) != usual._value(keyword)
        }

    def _value(self, keyword: str) -> object:
        name = _FIELD_OF.get(keyword, keyword)
        return getattr(self.policy if name in _OF_THE_POLICY else self, name)


def _plain(value: object) -> object:
    if isinstance(value, Limits):
        return dict(sorted(asdict(value).items() - asdict(Limits()).items()))
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return abspath(value) if isinstance(value, Path) else value


def fingerprint(policy: Policy) -> str:
    """A hash of the policy and of the source code, so that any patch ends the reuse of results."""
    digest = sha256(repr((policy, sys.version, cryptography.__version__)).encode())
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
