"""Reading the operator's own files before a run begins: TALs, constraints and SLURM."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from rpvalidator.model.bundled import bundled
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import InputError, NotPublishedError, reading
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.objects.tal import Tal, decode_tal
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, LocalExceptions
from rpvalidator.slurm.merging import unite
from rpvalidator.slurm.reader import decode_slurm
from rpvalidator.sync.settings import Settings

T = TypeVar("T")

_MOST_BYTES = 1 << 28


@dataclass(frozen=True, slots=True)
class Inputs:
    settings: Settings  # whose policy includes the TALs' constraints
    tals: list[Tal]
    exceptions: LocalExceptions
    findings: tuple[Finding, ...]


def load_inputs(settings: Settings) -> Inputs:
    tals = load_tals(settings.tals)
    constraints = {tal.name: tal.constraints for tal in tals if tal.constraints}
    settings = replace(settings, policy=replace(settings.policy, constraints=constraints))
    paths = {path.resolve(): path for path in settings.slurm}.values()
    try:
        files = [_read(path, "SLURM file", partial(decode_slurm, str(path))) for path in paths]
        exceptions = unite(files)
    except InputError as error:
        raise NotPublishedError(str(error)) from None
    findings = []
    for file in files:
        if file.unusable_keys:
            reason = Reason.of(Rule.LOCAL_SLURM_KEY, ", ".join(file.unusable_keys))
            findings.append(Finding(reason, file.name, Action.LEFT_OUT))
    return Inputs(settings, tals, exceptions, tuple(findings))


def input_files(settings: Settings) -> list[Path]:
    """Every file that `load_inputs` would read, and perhaps some that do not exist."""
    tals: list[Path] = []
    for place in settings.tals:
        with suppress(InputError, OSError):
            tals += _tal_files([place])
    return [*tals, *map(_constraints_file, tals), *settings.slurm]


def load_tals(places: Iterable[Path]) -> list[Tal]:
    """The TALs in these files and directories, or the five bundled ones, in order of name."""
    tals: dict[str, Tal] = {}
    for path in _tal_files(list(places) or [bundled("tal")]):
        tal = _load_tal(path)
        if tals.setdefault(tal.name, tal) != tal:
            raise InputError(f"two different TALs are named {tal.name!r}; rename {path}")
    return [tals[name] for name in sorted(tals)]


def _tal_files(places: list[Path]) -> Iterator[Path]:
    for place in places:
        if not place.is_dir():
            yield place
        elif found := sorted(place.glob("[!.]*.[tT][aA][lL]")):
            yield from found
        else:
            raise InputError(f"{place} holds no .tal file")


def _anchor_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".tal" else path.name


def _constraints_file(path: Path) -> Path:
    return path.with_name(f"{_anchor_name(path)}.constraints")


def _load_tal(path: Path) -> Tal:
    name = _anchor_name(path)
    if not name.isprintable() or name == ASSERTED_BY:
        raise InputError(f"{name!r} cannot be the name of a trust anchor; rename its TAL")
    tal = _read(path, "TAL", partial(decode_tal, name))
    beside = _constraints_file(path)
    if beside.exists() or beside.is_symlink():  # a broken link must be an error
        return replace(tal, constraints=_read(beside, "constraints file", Constraints.parse))
    return tal


def _read(path: Path, kind: str, decode: Callable[[bytes], T]) -> T:
    with reading(path, kind), path.open("rb") as file:
        return decode(file.read(_MOST_BYTES))
