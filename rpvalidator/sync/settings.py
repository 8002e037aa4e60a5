"""The settings of a sync. Each is declared once, on its field of `Settings`.

The flag of `sync` and `serve`, the variable, the configuration key and the keyword of `run_sync`
all follow from that declaration. A query with `--config` imports this module, so keep it light.
"""
# ruff: noqa: RUF009 (`_setting` returns a `field`)

import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from hashlib import sha256
from os import PathLike
from os.path import abspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, Policy, tolerable_codes
from rpvalidator.model.times import parse_duration, parse_time
from rpvalidator.store.attempts import Origin
from rpvalidator.store.runs import Run

if TYPE_CHECKING:
    from rpvalidator.sync.events import SystemClock

T = TypeVar("T")
Location = str | PathLike[str]

# `explain` makes the keys of the search index.
_DECIDING_PACKAGES = ("model", "objects", "slurm", "validation", "store", "sync", "explain")
_MOST_DEFAULT_JOBS = 8  # more workers would only wait for the one process that writes

DEFAULT_HISTORY = "30d"


class ValueType(NamedTuple, Generic[T]):
    annotation: object  # what `run_sync` takes
    convert: Callable[[Any], T]  # from what `run_sync` takes to what the field holds
    # How the flag's text is read: by a parser, as a number in a range, or as a word in a list.
    text: Callable[[str], object] | range | list[str] | None = None  # None for an on/off flag
    repeats: bool = False


class Setting(NamedTuple):
    flag: str  # such as "--mirror DIR", or "--offline/--online". "--no-rrdp" gives False
    type: ValueType[Any]
    default: object  # as `run_sync` takes it
    help: str
    keyword: str | None = None  # of `run_sync`, if that is not the field's name


def _setting(
    flag: str, type: ValueType[T], default: object, help: str, keyword: str | None = None
) -> T:
    metadata = {"setting": Setting(flag, type, default, help, keyword)}
    return field(default_factory=lambda: type.convert(default), metadata=metadata)


def _paths(given: Iterable[Location]) -> tuple[Path, ...]:
    return tuple(map(Path, [given] if isinstance(given, str | PathLike) else given))


def _jobs(given: int | None) -> int:
    from rpvalidator.sync.processes import usable_cores

    return min(usable_cores(), _MOST_DEFAULT_JOBS) if given is None else given


def _manifest_policy(given: str) -> ManifestPolicy:
    if given not in tuple(ManifestPolicy):
        raise InputError(f"the manifest policy is rfc9286 or warn, not {given!r}")
    return ManifestPolicy(given)


def _codes(given: Iterable[str]) -> tuple[str, ...]:
    return tolerable_codes([given] if isinstance(given, str) else given)


def _limits(given: Mapping[str, int] | None) -> Limits:
    return Limits().with_overrides(dict(given or {}))


def _parse_limit(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"\s*([\w-]+)\s*=\s*([0-9]{1,16})\s*", text)
    if not match:
        raise InputError(f"{text!r} is not NAME=NUMBER; write it like depth=16")
    _limits({match[1]: int(match[2])})
    return match[1], int(match[2])


def _parse_percent(text: str) -> float:
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)?\s*%?", text.strip()) or float(text.strip(" %")) > 100:
        raise InputError(f"{text!r} is not a percentage from 0 to 100")
    return float(text.strip(" %"))


def _time(given: datetime | str | None) -> int | None:
    return None if given is None else parse_time(str(given))


def _checked_time(text: str) -> str:
    parse_time(text)
    return text


def _seconds(given: int | str) -> int:
    return given if isinstance(given, int) and given >= 0 else parse_duration(str(given))


_SWITCH = ValueType(bool, bool)
_PATH = ValueType(Location | None, lambda given: None if given is None else Path(given), Path)
_PATHS = ValueType(Iterable[Location], _paths, Path, repeats=True)
_TIME = ValueType(datetime | str | None, _time, _checked_time)
_DURATION = ValueType(int | str, _seconds, parse_duration)
_PERCENT: ValueType[float | None] = ValueType(float | None, lambda given: given, _parse_percent)
_JOBS = ValueType(int | None, _jobs, range(1, 257))

# These fill the fields of `Settings.policy`. Each key is the name of a field of `Policy`.
_POLICY_SETTINGS = {
    "manifests": Setting(
        "--manifest-policy",
        ValueType(str, _manifest_policy, list(ManifestPolicy)),
        Policy().manifests.value,
        "What to do with a publication point that has a manifest warning (A to G).",
        keyword="manifest_policy",
    ),
    "strict": Setting(
        "--strict/--no-strict", _SWITCH, False, "Reject the faults that are accepted by default."
    ),
    "tolerate": Setting(
        "--tolerate CODE",
        ValueType(Iterable[str], _codes, lambda code: _codes(code)[0], repeats=True),
        (),
        "Accept objects that break this rule, and give a notice.",
    ),
    "limits": Setting(
        "--limit NAME=N",
        ValueType(Mapping[str, int] | None, _limits, _parse_limit, repeats=True),
        None,
        "Change a limit, such as depth=16.",
    ),
}


@dataclass(frozen=True, slots=True)
class Settings:
    data_dir: Path
    tals: tuple[Path, ...] = _setting(
        "--tal FILE_OR_DIR", _PATHS, (), "A TAL, or a directory of TALs.  [default: the five RIRs]"
    )
    policy: Policy = field(default_factory=Policy)
    slurm: tuple[Path, ...] = _setting(
        "--slurm FILE", _PATHS, (), "Apply these local exceptions (RFC 8416)."
    )
    watch: tuple[Path, ...] = _setting(
        "--watch FILE", _PATHS, (), "Your own routes. Raise a finding when one is in danger."
    )
    offline: bool = _setting("--offline/--online", _SWITCH, False, "Use only stored copies.")
    mirror: Path | None = _setting(
        "--mirror DIR", _PATH, None, "Do not fetch. Read files laid out as host/module/path."
    )
    at: int | None = _setting("--at TIME", _TIME, None, "Validate as of this time.")
    revalidate: bool = _setting(
        "--revalidate/--reuse", _SWITCH, False, "Validate everything again, even if unchanged."
    )
    jobs: int = _setting(
        "--jobs N", _JOBS, None, "Worker processes.  [default: one for each core, at most 8]"
    )
    rrdp: bool = _setting("--no-rrdp/--rrdp", _SWITCH, True, "Do not use RRDP.")
    rsync: bool = _setting("--no-rsync/--rsync", _SWITCH, True, "Do not use rsync.")
    rsync_fallback: int = _setting(
        "--rsync-fallback DURATION",
        _DURATION,
        "1h",
        "When RRDP fails, try rsync if the stored copy is older than this.",
    )
    ca_bundle: Path | None = _setting(
        "--ca-bundle FILE", _PATH, None, "Trust only these CAs for HTTPS."
    )
    allow_dubious_hosts: bool = _setting(
        "--allow-dubious-hosts/--refuse-dubious-hosts",
        _SWITCH,
        False,
        "Also fetch from loopback, private and link-local addresses.",
    )
    switch_keys: bool = _setting(
        "--switch-keys/--keep-keys",
        _SWITCH,
        False,
        "Use a trust anchor's successor key once it has been verified for 30 days (RFC 9691).",
    )
    max_drop: float | None = _setting(
        "--max-drop PERCENT", _PERCENT, None, "Publish nothing if the VRPs fall by more than this."
    )
    history: int = _setting(
        "--keep-history DURATION",
        _DURATION,
        DEFAULT_HISTORY,
        "How long to keep old runs.",
        "keep_history",
    )
    accept_drop: bool = False  # only a flag of `sync` sets this
    reconfigure: bool = False  # no variable or key sets this
    interval: int | None = None  # the --interval of `serve`, in seconds
    # What the configuration file says about each keyword, if there is such a file.
    configured: Mapping[str, Origin] = field(default_factory=dict, compare=False)

    @classmethod
    def from_keywords(cls, data_dir: Path, given: Mapping[str, object]) -> Self:
        """`given` has the keywords of `run_sync`. A missing keyword gets its default."""

        def values(declared: Mapping[str, Setting]) -> dict[str, Any]:
            return {
                name: each.type.convert(given.get(each.keyword or name, each.default))
                for name, each in declared.items()
            }

        return cls(data_dir, policy=Policy(**values(_POLICY_SETTINGS)), **values(_FIELD_SETTINGS))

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
        return {
            each.keyword or name: _plain(value)
            for owner, declared in ((self, _FIELD_SETTINGS), (self.policy, _POLICY_SETTINGS))
            for name, each in declared.items()
            if (value := getattr(owner, name)) != each.type.convert(each.default)
        } | ({"accept_drop": True} if self.accept_drop else {})

    def transports_after(self, previous: Run | None) -> str:
        """An offline run keeps the last run's transports, so that it chooses the same copies."""
        if self.offline:
            return previous.transports if previous else "rrdp rsync"
        return "mirror" if self.mirror else " ".join(["rrdp"] * self.rrdp + ["rsync"] * self.rsync)

    def time_at(self, clock: "SystemClock") -> int:
        """The validation time."""
        return int(clock.now()) if self.at is None else self.at


def _plain(value: object) -> object:
    if isinstance(value, Limits):
        return dict(sorted(asdict(value).items() - asdict(Limits()).items()))
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return abspath(value) if isinstance(value, Path) else value


_FIELD_SETTINGS = {one.name: one.metadata["setting"] for one in fields(Settings) if one.metadata}
SETTINGS_BY_KEYWORD: dict[str, Setting] = {
    each.keyword or name: each for name, each in (_FIELD_SETTINGS | _POLICY_SETTINGS).items()
}


def fingerprint(policy: Policy) -> str:
    """A hash of the policy and of the source code, so that any patch ends the reuse of results."""
    import cryptography

    digest = sha256(repr((policy, sys.version, cryptography.__version__)).encode())
    package = Path(__file__).parent.parent
    for name in _DECIDING_PACKAGES:
        for source in sorted((package / name).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
