"""Keeping the files of `--export` in step with a result that is published again and again."""

import time
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from hashlib import sha256
from math import inf
from os.path import abspath
from pathlib import Path

from rpvalidator.export import router_tables, slurm
from rpvalidator.export.atomic_file import writing
from rpvalidator.export.formats import export_to_stream
from rpvalidator.model.errors import Error
from rpvalidator.model.times import MINUTE
from rpvalidator.monitoring.hooks import run_command
from rpvalidator.store.json_records import read_record, write_record
from rpvalidator.store.result.published import Published, open_published
from rpvalidator.store.runs import Run

_EXPIRIES_MAY_LAG = 4 * MINUTE  # the validator sets `is_news` on a more urgent renewal
_DATE_MAY_LAG = 30 * MINUTE  # StayRTR refuses a file whose `buildtime` is a day old
_RECORD = "after-export"

# For each format, a text without dates that has the same payloads. Any other format has them all.
# OpenBGPD drops a payload at the expiry that it has read, so there a new expiry is a change.
_PAYLOADS_OF: dict[str, Callable[[Published], Iterable[str]]] = {
    **dict.fromkeys(("bird", "bird2", "csv", "csvcompat", "csvext", "rpsl"), router_tables.as_bird),
    "bird-aspa": router_tables.as_bird_with_aspas,
    "openbgpd": router_tables.as_openbgpd,
    "openbgpd-aspa": router_tables.as_openbgpd_with_aspas,
    "slurm": slurm.as_slurm,
    "openmetrics": lambda published: (),
}


class Exports:
    def __init__(
        self, data_dir: Path, files: Sequence[tuple[str, Path]], command: str | None = None
    ) -> None:
        self._data_dir, self._files, self._command = data_dir, files, command
        self._run: Run | None = None  # the run that the files were written from
        self._written = -inf
        self.omissions: list[str] = []  # what the files lack, and why

    def write(self, run: Run) -> None:
        """A file that cannot be written does not hold up the others."""
        self._run, self.omissions = None, []
        failures: list[str] = []
        digests: dict[str, str] = {}
        if self._files:
            self._forget([abspath(path) for _, path in self._files if not path.exists()])
            with open_published(self._data_dir, run.validated_at) as published:
                for name, path in self._files:
                    try:
                        with writing(path) as stream:
                            export_to_stream(published, name, stream)
                    except Error as error:
                        failures.append(str(error))
                        continue
                    except OSError as error:  # a pipe or a device
                        failures.append(f"cannot write {path}: {error.strerror or error}")
                        continue
                    omitted = router_tables.omissions(published, name)
                    self.omissions += (f"{path}: {each}" for each in omitted)
                    if self._command:
                        digests[abspath(path)] = _digest(published, name, self._command)
        try:
            self._run_if_changed(digests)
        except Error as error:
            failures.append(f"after the export, {error}")
        if failures:
            raise Error("; ".join(dict.fromkeys(failures)))
        self._run, self._written = run, time.monotonic()

    def _run_if_changed(self, digests: dict[str, str]) -> None:
        """The record has the files that the command has dealt with, so a failure is tried again."""
        if self._command and not digests.items() <= read_record(self._data_dir, _RECORD).items():
            self._forget(digests)
            run_command(self._command)
            write_record(self._data_dir, _RECORD, read_record(self._data_dir, _RECORD) | digests)

    def _forget(self, paths: Container[str]) -> None:
        record = read_record(self._data_dir, _RECORD)
        kept = {path: digest for path, digest in record.items() if path not in paths}
        if kept != record:
            write_record(self._data_dir, _RECORD, kept)

    def are_behind(self, run: Run) -> bool:
        """After a renewal with the same payloads, the files are rewritten only when they age."""
        held, age = self._run, time.monotonic() - self._written
        if held is None or held.id != run.id or not all(path.exists() for _, path in self._files):
            return True
        if held.revision != run.revision and age > _EXPIRIES_MAY_LAG:
            return True
        return not 0 <= run.validated_at - held.validated_at < _DATE_MAY_LAG


def _digest(published: Published, name: str, command: str) -> str:
    digest = sha256(repr((name, command)).encode())
    for text in _PAYLOADS_OF.get(name, partial(slurm.as_slurm, version=2))(published):
        digest.update(text.encode())
    return digest.hexdigest()
