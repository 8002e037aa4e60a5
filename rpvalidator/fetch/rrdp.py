"""Bringing the copy of one RRDP repository up to date (RFC 8182 3.4, RFC 9674, RFC 9697).

Files are downloaded whole and checked against their hashes before the store is touched, so a slow
server never keeps another repository from being written.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rpvalidator.fetch.address_policy import RetryLater
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Downloads, Skipped, Target, Update
from rpvalidator.fetch.log import log
from rpvalidator.fetch.rrdp_xml import FileChange, Notification, parse_changes, parse_notification
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Header, HeldVersion, Snapshot
from rpvalidator.model.rules import OUR_OWN, Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import HOUR

if TYPE_CHECKING:
    from rpvalidator.fetch.https import Client

_MOST_REMEMBERED_DELTAS = 1000
_USUAL_LAG = 2  # serials by which a node of a CDN may be behind, as in rpki-client
_LONGEST_LAG = HOUR
_HICCUPS = ("HTTP 500", "HTTP 502", "HTTP 504")
_MOST_TRIES = 100  # for one file in one fetch
_BROKEN_OFF = (Rule.FETCH_INTERRUPTED, Rule.FETCH_TIMEOUT)


@dataclass(frozen=True, slots=True)
class RrdpFetch:
    notify: str
    client: "Client"
    target: Target
    limits: Limits
    deadline: Deadline
    downloads: Downloads

    def run(self, stored: HeldVersion, *, stored_age: float) -> None:
        """RFC 8182 3.4.1."""
        chunks: list[bytes] = []
        most, conditions = self.limits.notification_bytes, (stored.etag, stored.last_modified)
        headers = self.client.download(self.notify, chunks.append, most, unless=conditions)
        if headers is None:
            log.debug("%s: the notification file is not modified", self.notify)
            return
        notification = parse_notification(chunks)
        chunks.clear()
        self._check_origins(notification)
        newest = sorted(notification.deltas)[-_MOST_REMEMBERED_DELTAS:]
        hashes = {str(each): notification.deltas[each].sha256 for each in newest}
        new = HeldVersion(*notification.header, *headers, hashes)
        self._advance(notification, stored, new, stored.lag_seconds + stored_age)

    def _advance(
        self, notification: Notification, stored: HeldVersion, new: HeldVersion, lag_seconds: float
    ) -> None:
        # A lower serial usually comes from an outdated HTTP cache, and is not taken (3.4.3). If it
        # stays lower, the server was restored from a backup, so its snapshot is taken.
        lag = stored.serial - new.serial if new.session == stored.session else 0
        decrease = Rejection(Rule.RRDP_SERIAL_DECREASED, new.serial, f"{stored.serial} or above")
        if lag > 0 and lag_seconds < _LONGEST_LAG:
            if lag > _USUAL_LAG:
                raise decrease
            log.debug("%s: the server is %s behind our copy", self.notify, counted(lag, "serial"))
            with self.target() as update:  # a 304 would not show when the lag has ended
                unconditional = replace(stored, etag=None, last_modified=None)
                update.held_version = replace(unconditional, lag_seconds=lag_seconds)
            return
        try:
            if lag > 0:
                raise decrease
            obstacle = self._obstacle_to_deltas(notification, stored)
            if obstacle is None:
                self._apply_deltas(notification, stored, new)
                return
        except Rejection as rejection:
            self.deadline.check()
            is_final = rejection.rule is Rule.RRDP_CROSS_ORIGIN or rejection.rule in OUR_OWN
            if is_final or isinstance(rejection, RetryLater):
                raise
            new = replace(new, notes=((rejection.reason, Action.SNAPSHOT.value),))
            obstacle = f"the deltas cannot be used: {rejection.reason.message}"
        offered = Snapshot(notification.header, notification.snapshot)
        if earlier := self._finish_snapshot_before(offered, notification):
            self._advance(notification, earlier, new, 0)
        else:
            self._apply_snapshot(offered, new, obstacle)

    def _check_origins(self, notification: Notification) -> None:
        """RFC 9674 3.2."""
        ours = uri.origin(self.notify)
        for reference in (notification.snapshot, *notification.deltas.values()):
            location = uri.https_uri(reference.uri)
            if location is None or uri.origin(location) != ours:
                raise Rejection(Rule.RRDP_CROSS_ORIGIN, reference.uri)

    def _obstacle_to_deltas(self, notification: Notification, stored: HeldVersion) -> str | None:
        """Why the snapshot is needed, though nobody is at fault. None if the deltas will do."""
        session, serial = notification.header
        if session != stored.session:
            return "the session is new" if stored.session else "no copy is stored"
        for decimal, digest in stored.delta_hashes.items():  # RFC 9697 3
            if (offered := notification.deltas.get(int(decimal))) and offered.sha256 != digest:
                raise Rejection(Rule.RRDP_DELTA_REWRITTEN, f"delta {decimal}")
        if serial - stored.serial > self.limits.deltas:
            return f"more than {counted(self.limits.deltas, 'delta')} would be needed"
        for number in range(stored.serial + 1, serial + 1):
            if number not in notification.deltas:
                return f"delta {number} is not on offer"
        return None

    def _apply_deltas(
        self, notification: Notification, stored: HeldVersion, new: HeldVersion
    ) -> None:
        """RFC 8182 3.4.2."""
        session, serial = notification.header
        needed = range(stored.serial + 1, serial + 1)
        if not needed:
            log.debug("%s: the serial is still %d", self.notify, serial)
            with self.target() as update:
                update.held_version = replace(new, notes=stored.notes)
            return
        log.debug("%s: taking deltas from serial %d to %d", self.notify, stored.serial, serial)
        skipped, references = Skipped(), [notification.deltas[number] for number in needed]
        with self.downloads.deltas(references, self._download) as files, self.target() as update:
            check_time = self.deadline.for_storing()
            for number, read in zip(needed, files, strict=True):
                for change in self._changes(read(check_time), "delta", Header(session, number)):
                    _apply_change(update, change, skipped, is_delta=True)
            update.held_version = replace(new, notes=skipped.notes())

    def _finish_snapshot_before(
        self, offered: Snapshot, notification: Notification
    ) -> HeldVersion | None:
        """A busy repository has a new snapshot at each poll, so a slow link must keep to one."""
        begun = self.downloads.unfinished_snapshot()
        if begun is None or begun.header == offered.header:
            return None
        version = HeldVersion(*begun.header)
        if self._obstacle_to_deltas(notification, version):
            return None
        try:
            return self._apply_snapshot(begun, version, "its download has begun")
        except Rejection as rejection:
            if _may_pass(rejection):
                raise
            return None

    def _apply_snapshot(self, snapshot: Snapshot, new: HeldVersion, why: str) -> HeldVersion:
        """RFC 8182 3.4.3."""
        log.debug("%s: taking the snapshot of serial %d, as %s", self.notify, new.serial, why)
        skipped = Skipped()
        with self.downloads.snapshot(snapshot, self._download) as read, self.target() as update:
            chunks = read(self.deadline.for_storing())
            for change in self._changes(chunks, "snapshot", snapshot.header):
                _apply_change(update, change, skipped, is_delta=False)
            if repeated := update.withdraw_the_rest():
                raise Rejection(Rule.RRDP_DUPLICATE_URI, repeated)
            update.held_version = replace(new, notes=new.notes + skipped.notes())
        return update.held_version

    def _download(
        self, location: str, write: Callable[[bytes], None], most: int, size: int
    ) -> None:
        """A download that breaks off is resumed, for as long as each try brings more.

        A server error gets one more try, because a failed delta would cost a whole snapshot.
        """

        def count(chunk: bytes) -> None:
            nonlocal size
            write(chunk)
            size += len(chunk)

        for tries in range(1, _MOST_TRIES + 1):
            start = size
            try:
                self.client.download(location, count, most, start=start)
                return
            except Rejection as rejection:
                has_progress = rejection.rule in _BROKEN_OFF and size > start
                is_hiccup = tries == 1 and rejection.reason.found.startswith(_HICCUPS)
                if not (has_progress or is_hiccup) or tries == _MOST_TRIES:
                    raise
                log.debug("%s: broke off after %d bytes", location, size)

    def _changes(
        self, chunks: Iterator[bytes], kind: str, expected: Header
    ) -> Iterator[FileChange]:
        header, changes = parse_changes(chunks, kind, self.limits.object_bytes)
        if header != expected:
            found, wanted = (
                f"{kind} {each.serial} of {each.session}" for each in (header, expected)
            )
            raise Rejection(Rule.RRDP_MISMATCH, found, wanted)
        for count, change in enumerate(changes, 1):
            if count > self.limits.objects:
                raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {self.limits.objects}")
            yield change


def _may_pass(failure: Rejection) -> bool:
    """Whether the network or the server is in trouble, and not the one file."""
    if failure.rule is Rule.FETCH_STATUS:
        return failure.reason.found.startswith(("HTTP 5", "HTTP 429"))
    return failure.rule in {Rule.FETCH_UNREACHABLE, Rule.FETCH_TIMEOUT, Rule.FETCH_TLS, *OUR_OWN}


def _apply_change(update: Update, change: FileChange, skipped: Skipped, *, is_delta: bool) -> None:
    location = uri.rsync_file_uri(change.uri)
    if location is None:
        skipped.add(Rule.RRDP_BAD_URI, change.uri)
        return
    if is_delta and (stored := update.hash_at(location)) != change.replaces:
        state = "is not stored" if stored is None else "is stored with a different hash"
        raise Rejection(Rule.RRDP_DELTA_CONFLICT, f"{location} {state}")
    if change.content is not None:
        update.publish(location, change.content)
        return
    if is_delta:
        update.withdraw(location)
    if not change.withdraws:
        skipped.add(Rule.LIMIT_OBJECT_SIZE, location)
