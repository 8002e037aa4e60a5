"""Why a payload was lost, as the result that is being published shows it."""

import json
from functools import cache, lru_cache
from typing import NamedTuple

from sqlalchemy import select

from rpvalidator.model.rules import Rule
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.connection import Connection
from rpvalidator.store.schema import file_statuses, files, findings, points
from rpvalidator.store.statements import compiled, slot

_FILE = compiled(
    select(points.c.ta, points.c.directory, files.c.name).where(
        points.c.id == slot(1), files.c.id == slot(2)
    )
)
_POINT = compiled(
    select(*points.c["parent_id", "ta", "name", "directory", "usable", "dormant_since"]).where(
        points.c.id == slot(1)
    )
)
_STATUS = compiled(select(file_statuses.c.status).filter_by(point_id=slot(1), name=slot(2)))
_FAULT = select(findings.c.message, findings.c.uri, findings.c.code)
_FAULTS_OF_POINT = compiled(
    _FAULT.add_columns(findings.c.files)
    .where(findings.c.point_id == slot(1), findings.c.severity != "notice")
    .order_by(findings.c.letter.is_(None), findings.c.code)
)
_FAULT_OF_ANCHOR = compiled(_FAULT.filter_by(code=Rule.TA_UNUSABLE.code, found=slot(1)))


class Cause(NamedTuple):
    cause: str | None = None
    cause_uri: str | None = None  # what is at fault
    cause_code: str | None = None  # of the finding, when there is one


class Causes:
    """Reads each point and its findings once, however many of its files were lost."""

    def __init__(self, connection: Connection) -> None:
        self._execute = connection.execute
        self._source = lru_cache(maxsize=4096)(self._look_up_source)
        self._of_loss = lru_cache(maxsize=4096)(self._work_out_cause)
        self._faults = cache(self._read_faults)
        self._of_anchor = cache(self._work_out_anchor_cause)

    def describe(
        self, point_id: int, file_id: int, gained: bool, withheld: bool
    ) -> tuple[str | None, ...]:
        """A change's trust anchor, its object's URI, and the fields of its cause."""
        ta, directory, name = self._source(point_id, file_id)
        if gained or withheld:
            cause = Cause(None if gained else "a SLURM filter removes it")
        else:
            cause = self._of_loss(point_id, name)
        return ta, directory + name or None, *cause

    def _look_up_source(self, point_id: int, file_id: int) -> tuple[str, str, str]:
        return self._execute(_FILE, (point_id, file_id)).fetchone() or (ASSERTED_BY, "", "")

    def _work_out_cause(self, point_id: int, name: str) -> Cause:
        """Why a payload or CA from the file `name` at this point was lost."""
        point = self._execute(_POINT, (point_id,)).fetchone()
        if point is None:
            return Cause("no SLURM file asserts it any more")
        parent_id, ta, certificate, directory, usable, dormant_since = point
        if dormant_since is not None:  # the point left the tree, so look at its issuer
            if parent_id:
                return self._of_loss(parent_id, certificate)
            return self._of_anchor(ta, certificate)

        uri, faults = directory + name, self._faults(point_id)
        of_all_files = None if usable else next(iter(faults.values()), None)
        if fault := faults.get(uri) or of_all_files or faults.get(name):
            return fault
        (status,) = self._execute(_STATUS, (point_id, name)).fetchone() or ("",)
        what = "the certificate" if name.endswith(".cer") else "the object"
        fate = {"valid": "was replaced", "ignored": "is no longer on the manifest"}
        return Cause(f"{what} {fate.get(status, 'was withdrawn')}", uri)

    def _read_faults(self, point_id: int) -> dict[str, Cause]:
        """The finding that best explains each URI, and each name that a finding lists."""
        faults: dict[str, Cause] = {}
        for message, uri, code, listed in self._execute(_FAULTS_OF_POINT, (point_id,)):
            for subject in (uri, *json.loads(listed)):
                faults.setdefault(subject, Cause(message, uri, code))
        return faults

    def _work_out_anchor_cause(self, ta: str, certificate: str) -> Cause:
        if unusable := self._execute(_FAULT_OF_ANCHOR, (ta,)).fetchone():
            return Cause(*unusable)
        return Cause(f"the trust anchor {ta} was removed or replaced", certificate)
