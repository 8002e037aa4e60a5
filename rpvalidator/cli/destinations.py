"""No export and no `--output` replaces a file that we read."""

from collections.abc import Iterator
from contextlib import suppress
from os.path import realpath
from pathlib import Path

import click

from rpvalidator.export.atomic_file import is_special
from rpvalidator.model.errors import InputError, StoreError
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.database import looking_at
from rpvalidator.store.json_records import TOLD
from rpvalidator.store.locks import SERVER_LOCK
from rpvalidator.store.runs import LAST_COUNTS

_NOT_READ = ("output", "data_dir")


def check_destination(path: Path) -> None:
    context = click.get_current_context()
    target = Path(realpath(path))
    if target.is_dir():
        raise InputError(f"cannot write {path}, which is a directory; name a file in it")
    if is_special(path):
        return
    data_dir = context.params.get("data_dir")
    data_dir = data_dir and Path(realpath(data_dir))
    if _is_kept_by_a_sync(target, data_dir):
        raise InputError(f"writing {path} would destroy the cache; choose another name")
    for kind, place in (*_named(context), *(_recorded(data_dir) if data_dir else ())):
        renews_a_tal = kind == "tal" and context.params.get("role")  # `inspect --tal-of`
        if _is_read_as(kind, Path(place), path) and not renews_a_tal:
            what = kind.replace("_", "-")
            raise InputError(f"writing {path} would replace an input ({what}); choose another name")
    if not target.parent.is_dir() and target.parent != data_dir:
        raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")


def _is_kept_by_a_sync(target: Path, data_dir: Path | None) -> bool:
    """Another data directory is known by its database's log."""
    if target.parent == data_dir or target.with_name(f"{DATABASE_NAME}-wal").exists():
        return target.name.startswith(DATABASE_NAME) or target.name in (SERVER_LOCK, LAST_COUNTS)
    return any(data_dir and target.is_relative_to(data_dir / name) for name in ("rsync", TOLD))


def _is_read_as(kind: str, place: Path, path: Path) -> bool:
    target, real = Path(realpath(path)), Path(realpath(place))
    if kind == "mirror":
        return real in target.parent.parents
    if kind == "tal" and real.is_dir():
        is_new = target.parent == real and target.suffix.lower() in (".tal", ".constraints")
        return is_new or any(_is_read_as(kind, each, path) for each in real.glob("*.tal"))
    beside = place.parent / f"{place.stem}.constraints"
    return target == real or (kind == "tal" and target == Path(realpath(beside)))


def _named(context: click.Context) -> Iterator[tuple[str, Path | str]]:
    """Each path in the command's arguments, and in its configuration file."""
    if config := context.meta.get("config_in_use"):
        yield "config", config
    for name, given in context.meta.get("configured", {}).items():
        places = given if isinstance(given, list) else [given]
        yield from (
            (name, each) for each in places if isinstance(each, Path) and name not in _NOT_READ
        )
    for parameter in context.command.params:
        given = context.params.get(str(parameter.name))
        if isinstance(parameter.type, click.Path) and parameter.name not in _NOT_READ and given:
            kind = parameter.opts[0].removeprefix("--")
            yield from ((kind, each) for each in (given if type(given) is tuple else [given]))


def _recorded(data_dir: Path) -> list[tuple[str, str]]:
    """A query is not given the files of the last sync."""
    with suppress(StoreError, OSError), looking_at(data_dir) as connection:
        if setup := connection and published_setup(connection):
            found = [(each.kind, each.path) for each in setup.files]
            found += [("config", each.origin.file) for each in setup.entries if each.origin]
            others = ("mirror", "ca_bundle")
            return found + [
                (each, str(setup.options[each])) for each in others if each in setup.options
            ]
    return []
