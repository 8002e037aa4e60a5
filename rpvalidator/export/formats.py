"""The export formats, by name. What needs SQLAlchemy is imported on demand, since that is slow."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO

from rpvalidator.ccr.export import as_ccr
from rpvalidator.export import router_tables, routinator, slurm
from rpvalidator.export.atomic_file import is_special, replacing, writing
from rpvalidator.export.json_csv import as_csv, as_json
from rpvalidator.export.rpsl import as_rpsl
from rpvalidator.model.errors import InputError
from rpvalidator.store.result.published import Published


def _as_openmetrics(published: Published) -> Iterator[str]:
    from rpvalidator.monitoring.metrics import as_openmetrics  # brings in prometheus_client

    return as_openmetrics(published)


def _write_standalone(published: Published, path: Path) -> None:
    from rpvalidator.export.sqlite import write_standalone

    write_standalone(published, path)


# A format with ASPAs has a name of its own, so that FORMAT:PATH can ask for it.
_TEXT_FORMATS: dict[str, Callable[[Published], Iterator[str]]] = {
    "json": as_json,
    "csv": as_csv,
    "bird": router_tables.as_bird,
    "bird-aspa": router_tables.as_bird_with_aspas,
    "openbgpd": router_tables.as_openbgpd,
    "openbgpd-aspa": router_tables.as_openbgpd_with_aspas,
    "slurm": slurm.as_slurm,
    "slurm-aspa": slurm.as_slurm_with_aspas,
    "rpsl": as_rpsl,
    "csvcompat": routinator.as_csvcompat,
    "csvext": routinator.as_csvext,
    "jsonext": routinator.as_jsonext,
    "bird2": routinator.as_bird2,
    "openmetrics": _as_openmetrics,
}
FORMATS = (*_TEXT_FORMATS, "ccr", "sqlite")
WITHOUT_SELECTORS = ("ccr", "openmetrics")
_WITHOUT_A_PAST = ("csvext", "jsonext", "ccr", "sqlite", "openmetrics")  # more than the payloads

_MEDIA_TYPES = {
    **dict.fromkeys(("json", "jsonext", "slurm", "slurm-aspa"), "application/json"),
    **dict.fromkeys(("csv", "csvcompat", "csvext"), "text/csv"),
    "openmetrics": "application/openmetrics-text; version=1.0.0; charset=utf-8",
    "ccr": "application/rpki-ccr",
    "sqlite": "application/vnd.sqlite3",
}


def media_type(name: str) -> str:
    usual = "text/plain" if name in _TEXT_FORMATS else "application/octet-stream"
    return _MEDIA_TYPES.get(name, usual)


def next_expiry(published: Published, name: str) -> int:
    """The last instant at which nothing in the export has yet expired."""
    from rpvalidator.ccr import cache_state
    from rpvalidator.store.result import all_vrps

    return cache_state.next_expiry(published) if name == "ccr" else all_vrps.next_expiry(published)


def with_aspas(name: str) -> str:
    """The name of the variant of this format that includes ASPAs."""
    if name in ("json", "jsonext", "ccr", "sqlite") or name.endswith("-aspa"):
        return name
    if f"{name}-aspa" not in FORMATS:
        raise InputError(f"{name} cannot hold ASPAs; leave out --aspa, or choose another format")
    return f"{name}-aspa"


def _check_time(published: Published, name: str) -> None:
    if published.is_past and name in _WITHOUT_A_PAST:
        raise InputError(f"the history keeps only payloads, and {name} has more; use json or csv")


def export_to_file(published: Published, name: str, path: Path) -> None:
    _check_time(published, name)
    if name != "sqlite" or is_special(path):
        with writing(path) as stream:
            export_to_stream(published, name, stream)
        return
    with replacing(path) as draft:
        _write_standalone(published.whole(), draft)


def export_to_stream(published: Published, name: str, stream: IO[bytes]) -> None:
    _check_time(published, name)
    if name in WITHOUT_SELECTORS and not published.selection.is_everything:
        raise InputError(f"{name} describes the whole run; leave out the selectors")
    if name != "openmetrics":  # monitoring needs the metrics to learn that the result is old
        published.whole()
    if name in _TEXT_FORMATS:
        stream.writelines(text.encode() for text in _TEXT_FORMATS[name](published))
    elif name == "ccr":
        stream.writelines(as_ccr(published))
    else:
        with NamedTemporaryFile() as scratch:
            _write_standalone(published, Path(scratch.name))
            shutil.copyfileobj(scratch, stream)
