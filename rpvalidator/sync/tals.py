"""Finding and reading the operator's TALs."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from rpvalidator.model.bundled import bundled
from rpvalidator.model.errors import InputError
from rpvalidator.objects.tal import Tal, decode_tal

_MOST_BYTES = 1 << 20


def load_tals(places: Iterable[Path]) -> list[Tal]:
    """The TALs in these files and directories, or the five bundled ones, in order of name."""
    tals: dict[str, Tal] = {}
    for path in _files(list(places) or [bundled("tal")]):
        tal = _load(path)
        if tals.setdefault(tal.name, tal) != tal:
            raise InputError(f"two different TALs are named {tal.name!r}; rename {path}")
    return [tals[name] for name in sorted(tals)]


def _files(places: list[Path]) -> Iterator[Path]:
    for place in places:
        if not place.is_dir():
            yield place
        elif found := sorted(place.glob("[!.]*.[tT][aA][lL]")):
            yield from found
        else:
            raise InputError(f"{place} holds no .tal file")


def _load(path: Path) -> Tal:
    name = path.stem if path.suffix.lower() == ".tal" else path.name
    if not name.isprintable():
        raise InputError(f"the name of the TAL {str(path)!r} is not printable; rename it")
    try:
        with path.open("rb") as file:
            return decode_tal(name, file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"cannot read the TAL {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path} is not a usable TAL: {error}") from None
