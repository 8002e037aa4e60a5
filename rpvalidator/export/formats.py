"""The export formats, by name."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO

from rpvalidator.export.files import replacing
from rpvalidator.export.records import as_csv, as_json
from rpvalidator.model.errors import Error, InputError
from rpvalidator.store import payloads
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.published import Published
from rpvalidator.store.standalone import write_standalone

_TEXT_FORMATS: dict[str, Callable[[Published], Iterator[str]]] = {"json": as_json, "csv": as_csv}
FORMATS = (*_TEXT_FORMATS, "sqlite")


def check_destination(path: Path, data_dir: Path) -> None:
    target = path.resolve()
    if target.is_dir():
        raise InputError(f"cannot export to {path}, which is a directory; name a file in it")
    if target.parent == data_dir.resolve() and target.name.startswith(DATABASE_NAME):
        raise InputError(f"exporting to {path} would destroy the cache; choose another name")
    if not target.parent.is_dir() and target.parent != data_dir.resolve():
        raise InputError(f"cannot export to {path}: the directory {path.parent} does not exist")


def export_to_file(published: Published, name: str, path: Path) -> None:
    if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
        with path.open("wb") as stream:
            export_to_stream(published, name, stream)
        return
    with replacing(path) as draft:
        if name in _TEXT_FORMATS:
            with draft.open("wb") as stream:
                export_to_stream(published, name, stream)
        else:
            _refuse_if_all_expired(published)
            write_standalone(published, draft)


def export_to_stream(published: Published, name: str, stream: IO[bytes]) -> None:
    _refuse_if_all_expired(published)
    if name in _TEXT_FORMATS:
        stream.writelines(text.encode() for text in _TEXT_FORMATS[name](published))
        return
    with NamedTemporaryFile() as scratch:
        write_standalone(published, Path(scratch.name))
        shutil.copyfileobj(scratch, stream)


def _refuse_if_all_expired(published: Published) -> None:
    if published.run.counts.vrps and next(payloads.vrps(published), None) is None:
        raise Error(
            "every VRP of the last run has expired, so nothing is exported; "
            "run `rpvalidator sync`, and check the clock"
        )
