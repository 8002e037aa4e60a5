"""Notices a large fall in the VRPs, and holds back a result that falls past `--max-drop`."""

from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from tempfile import TemporaryFile

from rpvalidator.model.errors import HeldBackError, own_disk
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import MINUTE
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing import held
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.runs import FetchReport, LastCounts, Run, read_last_counts, save_last_counts
from rpvalidator.sync.workspace import Workspace

# A fall is large when it is both of these; in a handful of VRPs, one is always a tenth.
_LARGE_DROP_PERCENT = 10
_LARGE_DROP_COUNT = 5
_MEASURED_OVER = 10 * MINUTE  # in `serve`; a sync measures over all its publications


class DropCheck:
    """Measures from the highest recent result, so a fall in several steps is measured whole."""

    def __init__(self, workspace: Workspace, last: LastCounts | None) -> None:
        self._workspace, self._timer = workspace, workspace.clock.timer
        self._recent = deque([(self._timer(), last)] if last else [])

    def note_result(self, run: Run, *, is_renewal: bool) -> None:
        counts, data_dir = LastCounts.of(run), self._workspace.settings.data_dir
        if not is_renewal:
            self._recent.append((self._timer(), counts))
        if not (run.fixed_time or counts == read_last_counts(data_dir)):
            save_last_counts(data_dir, counts)

    def judge(self, run: Run, *, accept: bool) -> list[Finding]:
        recent, max_drop = self._recent, self._workspace.settings.max_drop
        if not recent:
            return []
        if self._workspace.continuous:
            while len(recent) > 1 and recent[1][0] < self._timer() - _MEASURED_OVER:
                recent.popleft()
        before = max((counts for _, counts in recent), key=lambda counts: counts.vrps)
        after = LastCounts.of(run)
        percent = 100 * (before.vrps - after.vrps) / before.vrps if before.vrps else 0
        fall = f"from {before.vrps:,} to {after.vrps:,}, by {percent:.1f}%"
        too_large = max_drop is not None and percent > max_drop
        if too_large and not accept:
            had, has = Counter(before.by_anchor), Counter(after.by_anchor)
            worst = max(had, key=lambda name: had[name] - has[name])
            raise HeldBackError(
                f"the VRPs would fall {fall}, which is more than --max-drop (under {worst}, from "
                f"{had[worst]:,} to {has[worst]:,}); the last result stands. `rpvalidator diff "
                "--held` lists the losses, and `rpvalidator sync --accept-drop` with the same "
                "options publishes the new result"
            )
        is_large = percent > _LARGE_DROP_PERCENT and before.vrps - after.vrps >= _LARGE_DROP_COUNT
        if too_large or is_large:
            return [Finding(Reason.of(Rule.LOCAL_LARGE_DROP, fall), "vrps", Action.PROCEEDED)]
        return []

    def hold_back(
        self,
        connection: Connection,
        new: Run,
        previous: Run | None,
        exceptions: LocalExceptions,
        findings: Sequence[tuple[Finding, str | None, None]],
        fetches: Sequence[FetchReport],
    ) -> Run | None:
        """Undo the new result. The rest of the Internet sees it, so its findings on routes stay.

        The last result takes up any edit of the SLURM files, unless that is too large a fall too.
        Returns the result that then stands.
        """
        directory = self._workspace.settings.data_dir
        with own_disk("write", directory), TemporaryFile(dir=directory) as file:
            held.undo_but_keep(connection, new.id, file)
        if previous is None:
            return None
        edited = replace(
            previous, id=new.id, started_at=new.started_at, published_at=new.published_at
        )
        connection.execute("SAVEPOINT before_the_exceptions")
        for applied in (exceptions, None):
            connection.execute("ROLLBACK TO before_the_exceptions")
            publisher = Publisher(connection, edited, previous, self._workspace.limits)
            publisher.findings.add(findings)
            run = publisher.record_run(applied, fetches, may_renew=True)
            with suppress(HeldBackError):
                self.judge(run, accept=False)
                break
        run = publisher.finish(previous.seconds)
        held.forget_changes_made(connection, new.id)
        connection.commit()
        self.note_result(run, is_renewal=run.id == previous.id)
        return run
