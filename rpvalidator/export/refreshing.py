"""Keeping the files of `--export` in step with a result that is published again and again."""

import time
from collections.abc import Sequence
from math import inf
from pathlib import Path

from rpvalidator.export.formats import export_to_file
from rpvalidator.export.router_tables import omissions
from rpvalidator.model.errors import Error
from rpvalidator.model.times import MINUTE
from rpvalidator.store.result.published import open_published
from rpvalidator.store.runs import Run

_EXPIRIES_MAY_LAG = 4 * MINUTE  # the validator sets `is_news` on a more urgent renewal
_DATE_MAY_LAG = 30 * MINUTE  # StayRTR refuses a file whose `buildtime` is a day old


class Exports:
    def __init__(self, data_dir: Path, files: Sequence[tuple[str, Path]]) -> None:
        self._data_dir, self._files = data_dir, files
        self._run: Run | None = None  # the run that the files were written from
        self._written = -inf
        self.omissions: list[str] = []  # what the files lack, and why

    def write(self, run: Run) -> None:
        """A file that cannot be written does not hold up the others."""
        self._run, self.omissions = None, []
        failures: list[str] = []
        if self._files:
            with open_published(self._data_dir, run.validated_at) as published:
                for name, path in self._files:
                    try:
                        export_to_file(published, name, path)
                    except Error as error:
                        failures.append(str(error))
                    else:
                        self.omissions += (f"{path}: {each}" for each in omissions(published, name))
        if failures:
            raise Error("; ".join(dict.fromkeys(failures)))
        self._run, self._written = run, time.monotonic()

    def are_behind(self, run: Run) -> bool:
        """After a renewal with the same payloads, the files are rewritten only when they age."""
        held, age = self._run, time.monotonic() - self._written
        if held is None or held.id != run.id or not all(path.exists() for _, path in self._files):
            return True
        if held.revision != run.revision and age > _EXPIRIES_MAY_LAG:
            return True
        return not 0 <= run.validated_at - held.validated_at < _DATE_MAY_LAG
