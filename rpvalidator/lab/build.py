"""Building a published repository from a plan and the state of the previous build."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from rpvalidator.lab.directory import Delta, LabDirectory, State
from rpvalidator.lab.keys import Key
from rpvalidator.lab.plan_file import Plan
from rpvalidator.lab.renewing import Issuance
from rpvalidator.lab.repository import Repository
from rpvalidator.model.errors import Error


@dataclass(frozen=True, slots=True)
class Built:
    state: State
    tally: Counter[str]  # certificates and signed objects issued, renewed, kept and withdrawn
    next_update: int
    too_late_for_b: list[str]  # CAs that ask for warning B but have already published a manifest


def build(plan: Plan, lab: LabDirectory, clock: int, new_key: Callable[[], Key] = Key) -> Built:
    try:
        with lab.locked():
            return _build(plan, lab, Issuance(plan, lab, clock, new_key))
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise Error(f"cannot build in {lab.root}: {where}{error.strerror or error}") from None


def _build(plan: Plan, lab: LabDirectory, issuance: Issuance) -> Built:
    lab.check_room_for(anchor.name for anchor in issuance.anchors)
    earlier, repository, now = issuance.earlier, issuance.repository, issuance.now
    cas = issuance.run()

    with lab.staging() as draft:
        _write_tree(lab, draft, repository, now)
        if (earlier.rsync, earlier.rrdp) == (plan.rsync, plan.rrdp):
            _resume_session(lab, draft, repository, earlier)
        repository.write_rrdp(draft / "rrdp")
        for anchor in issuance.anchors:
            (draft / "rrdp" / anchor.file).write_bytes(repository.files[plan.rsync + anchor.file])
            tal = issuance.authorities[anchor.name].tal(plan.rrdp + anchor.file)
            (draft / f"{anchor.name}.tal").write_text(tal)
        state = State(
            build=earlier.build + 1,
            issued_at=now,
            rsync=plan.rsync,
            rrdp=plan.rrdp,
            session=repository.session,
            serial=repository.serial,
            deltas=[Delta(*each) for each in repository.deltas.items()],
            anchors=[anchor.name for anchor in issuance.anchors if not anchor.predecessor],
            cas=cas,
            files=repository.files,
        )
        lab.publish(draft, state)

    too_late = [
        ca.name
        for ca in plan.cas
        if ca.warning == "B" and f"{plan.rsync}{ca.name}/{ca.name}.mft" in earlier.files
    ]
    return Built(state, issuance.tally, issuance.next_update, too_late)


def _write_tree(lab: LabDirectory, draft: Path, repository: Repository, now: int) -> None:
    names = [f"mirror/{uri.removeprefix('rsync://')}" for uri in repository.files]
    lab.carry_over(draft, names)
    repository.write_tree(draft / "mirror")
    # rsync compares sizes and times in whole seconds. `now` is different for every build.
    for path in (draft / name for name in names):
        if path.stat().st_nlink == 1:
            os.utime(path, (now, now))


def _resume_session(lab: LabDirectory, draft: Path, repository: Repository, earlier: State) -> None:
    """Keep the files that the previous notification lists. A client may still fetch them."""
    repository.session, repository.serial = earlier.session, earlier.serial
    repository.announced = earlier.files
    lab.carry_over(draft, [f"rrdp/{repository.path_of(earlier.serial, 'snapshot')}"])
    for delta in earlier.deltas:
        name = f"rrdp/{repository.path_of(delta.serial, 'delta')}"
        lab.carry_over(draft, [name])
        path = draft / name
        if path.exists() and sha256(path.read_bytes()).hexdigest() == delta.sha256:
            repository.deltas[delta.serial] = delta.sha256
        else:  # RFC 8182 3.5.1.3: the listed deltas must have no gap
            repository.deltas.clear()
