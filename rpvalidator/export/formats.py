"""The export formats, by name. What needs SQLAlchemy is imported on demand, since that is slow."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

from rpvalidator.ccr.export import as_ccr
from rpvalidator.export import router_tables, routinator, slurm
from rpvalidator.export.json_csv import as_csv, as_json
from rpvalidator.model.errors import InputError
from rpvalidator.store.result.published import Published


def _as_openmetrics(published: Published) -> Iterator[str]:
    from rpvalidator.monitoring.metrics import as_openmetrics  # brings in prometheus_client

    return as_openmetrics(published)


def _as_sqlite(published: Published) -> Iterator[bytes]:
    from rpvalidator.export.sqlite import as_sqlite

    return as_sqlite(published)


# A format with ASPAs has a name of its own, so that FORMAT:PATH can ask for it.
_TEXT_FORMATS: dict[str, Callable[[Published], Iterator[str]]] = {
    "json": as_json,
    "csv": as_csv,
    "bird": router_tables.as_bird,
    "bird-aspa": router_tables.as_bird_with_aspas,
    "openbgpd": router_tables.as_openbgpd,
    "openbgpd-aspa": router_tables.as_openbgpd_with_aspas,
    "slurm": slurm.as_slurm,
    "slurm-aspa": partial(slurm.as_slurm, version=2),
    "rpsl": routinator.as_rpsl,
    "csvcompat": routinator.as_csvcompat,
    "csvext": routinator.as_csvext,
    "jsonext": routinator.as_jsonext,
    "bird2": routinator.as_bird2,
    "openmetrics": _as_openmetrics,
}
_BINARY_FORMATS = {"ccr": as_ccr, "sqlite": _as_sqlite}
FORMATS = (*_TEXT_FORMATS, *_BINARY_FORMATS)
_WITHOUT_SELECTORS = ("ccr", "openmetrics")
_WITHOUT_A_PAST = ("csvext", "jsonext", "ccr", "sqlite", "openmetrics")  # more than the payloads

_MEDIA_TYPES = {
    **dict.fromkeys(("json", "jsonext", "slurm", "slurm-aspa"), "application/json"),
    **dict.fromkeys(("csv", "csvcompat", "csvext"), "text/csv"),
    "openmetrics": "application/openmetrics-text; version=1.0.0; charset=utf-8",
    "ccr": "application/rpki-ccr",
    "sqlite": "application/vnd.sqlite3",
}


def media_type(name: str) -> str:
    return _MEDIA_TYPES.get(name, "text/plain")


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


def export_to_stream(published: Published, name: str, stream: IO[bytes]) -> None:
    if published.is_past and name in _WITHOUT_A_PAST:
        raise InputError(f"the history keeps only payloads, and {name} has more; use json or csv")
    if name in _WITHOUT_SELECTORS and not published.selection.is_everything:
        raise InputError(f"{name} describes the whole run; leave out the selectors")
    if name != "openmetrics":  # monitoring needs the metrics to learn that the result is old
        published.whole()
    if name in _TEXT_FORMATS:
        stream.writelines(text.encode() for text in _TEXT_FORMATS[name](published))
    else:
        stream.writelines(_BINARY_FORMATS[name](published))
