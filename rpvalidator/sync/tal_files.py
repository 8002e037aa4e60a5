"""Finding and reading the TALs with their constraints, and noticing files that are passed over."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from rpvalidator.model.bundled import bundled
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.objects.tal import Tal, decode_tal
from rpvalidator.slurm.local_exceptions import ASSERTED_BY

T = TypeVar("T")

_MOST_BYTES = 1 << 28
_PUT_ASIDE = r"(~|\.(bak|old|orig|off|disabled|dpkg-\w+|rpm\w+))"
_SEEMS_MEANT = re.compile(rf"\b(tal|constraints?)\b(?!.*{_PUT_ASIDE}$)", re.IGNORECASE)


def read_file(path: Path, kind: str, decode: Callable[[bytes], T]) -> T:
    with reading(path, kind), path.open("rb") as file:
        return decode(file.read(_MOST_BYTES))


def load_tals(places: Iterable[Path]) -> list[tuple[Tal, Path]]:
    """The TALs in these files and directories, or the five bundled ones, in order of name."""
    found: dict[str, tuple[Tal, Path]] = {}
    for path in tal_files(list(places) or [bundled("tal")]):
        tal = _load_tal(path)
        if found.setdefault(tal.name, (tal, path))[0] != tal:
            raise InputError(f"two different TALs are named {tal.name!r}; rename {path}")
    return [found[name] for name in sorted(found)]


def tal_files(places: Iterable[Path]) -> Iterator[Path]:
    for place in places:
        with reading(place, "TAL directory"):
            listed = _visible_in(place) if place.is_dir() else None
        if listed is None:
            yield place
        elif found := [each for each in listed if each.suffix.lower() == ".tal"]:
            yield from found
        else:
            raise InputError(f"{place} holds no .tal file")


def constraints_file(path: Path) -> Path:
    return path.with_name(f"{anchor_name(path)}.constraints")


def unused_files(places: Iterable[Path], used: Collection[Path]) -> Iterator[Finding]:
    """All that is not read in a directory of TALs, and misnamed constraints beside a single TAL."""
    candidates: list[Path] = []
    for place in places:
        with suppress(OSError):  # a TAL may be readable in a directory that is not
            if place.is_dir():
                candidates += filter(_is_file_or_holds_tals, _visible_in(place))
            else:
                misnamed = re.compile(rf"{re.escape(anchor_name(place))}\..*constraint", re.I)
                beside = _visible_in(place.parent)
                candidates += (each for each in beside if misnamed.match(each.name))
    read = {each.resolve() for each in used}
    for path in dict.fromkeys(each for each in candidates if each.resolve() not in read):
        rule = Rule.LOCAL_TAL_UNUSED if _SEEMS_MEANT.search(path.name) else Rule.LOCAL_FILE_UNUSED
        yield Finding(Reason.of(rule, path), str(path), Action.LEFT_OUT)


def repeated_keys(tals: Iterable[tuple[Tal, Path]]) -> Iterator[Finding]:
    first_with: dict[bytes, Path] = {}
    for tal, path in tals:
        if (first := first_with.setdefault(tal.key_info, path)) != path:
            reason = Reason.of(Rule.LOCAL_TAL_REPEATED, f"{first} and {path}")
            yield Finding(reason, str(path), Action.PROCEEDED)


def _visible_in(directory: Path) -> list[Path]:
    return sorted(each for each in directory.iterdir() if not each.name.startswith("."))


def _is_file_or_holds_tals(path: Path) -> bool:
    return not path.is_dir() or any(path.glob("*.tal"))


def anchor_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".tal" else path.name


def _load_tal(path: Path) -> Tal:
    name = anchor_name(path)
    if not name.isprintable() or name == ASSERTED_BY:
        raise InputError(f"{name!r} cannot be the name of a trust anchor; rename its TAL")
    tal = read_file(path, "TAL", partial(decode_tal, name))
    beside = constraints_file(path)
    if beside.exists() or beside.is_symlink():  # a broken link must be an error
        return replace(tal, constraints=read_file(beside, "constraints file", Constraints.parse))
    return tal
