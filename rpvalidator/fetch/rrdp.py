"""Bringing the copy of one RRDP repository up to date (RFC 8182 3.4, RFC 9674, RFC 9697).

Files are downloaded whole and checked against their hashes before the store is touched, so a slow
server never keeps another repository from being written.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped, Target, Update
from rpvalidator.fetch.disk import Spool
from rpvalidator.fetch.https import CacheHeaders, Client, RetryLater
from rpvalidator.fetch.log import log
from rpvalidator.fetch.rrdp_xml import (
    Change,
    Header,
    Notification,
    Reference,
    parse_changes,
    parse_notification,
)
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import HeldVersion
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import HOUR

_MOST_REMEMBERED_DELTAS = 1000
_LOWER_SERIAL_REFUSED_FOR = HOUR  # after the last successful fetch


@dataclass(frozen=True, slots=True)
class RrdpFetch:
    notify: str
    client: Client
    target: Target
    limits: Limits
    deadline: Deadline
    scratch: Path  # the directory for temporary files

    def run(self, stored: HeldVersion, *, stored_age: float) -> None:
        """RFC 8182 3.4.1."""
        with Spool(self.scratch) as spool:
            conditions = CacheHeaders(stored.etag, stored.last_modified)
            most = self.limits.notification_bytes
            headers = self.client.download(self.notify, spool.write, most, unless=conditions)
            if headers is None:
                log.debug("%s: the notification file is not modified", self.notify)
                return
            notification = parse_notification(spool.chunks(0, spool.size, self.deadline.check))
        self._check_origins(notification)

        session, serial = notification.header
        newest = sorted(notification.deltas)[-_MOST_REMEMBERED_DELTAS:]
        hashes = {str(each): notification.deltas[each].sha256 for each in newest}
        new = HeldVersion(session, serial, headers.etag, headers.last_modified, hashes)
        if session != stored.session:
            why = "the session is new" if stored.session else "no copy is stored"
            self._apply_snapshot(notification, new, why)
            return
        # A lower serial usually comes from an outdated HTTP cache, and is refused (3.4.3). If it
        # stays lower, the server was restored from a backup, so its snapshot is taken.
        if serial < stored.serial and stored_age < _LOWER_SERIAL_REFUSED_FOR:
            raise Rejection(Rule.RRDP_SERIAL_DECREASED, serial, f"{stored.serial} or above")
        try:
            obstacle = self._obstacle_to_deltas(notification, stored)
            if obstacle is None:
                self._apply_deltas(notification, stored, new)
                return
        except Rejection as rejection:
            self.deadline.check()
            if rejection.rule is Rule.RRDP_CROSS_ORIGIN or isinstance(rejection, RetryLater):
                raise
            new = replace(new, notes=((rejection.reason, Action.SNAPSHOT.value),))
            obstacle = f"the deltas cannot be used: {rejection.reason.message}"
        self._apply_snapshot(notification, new, obstacle)

    def _check_origins(self, notification: Notification) -> None:
        """RFC 9674 3.2."""
        ours = uri.origin(self.notify)
        for reference in (notification.snapshot, *notification.deltas.values()):
            location = uri.https_uri(reference.uri)
            if location is None or uri.origin(location) != ours:
                raise Rejection(Rule.RRDP_CROSS_ORIGIN, reference.uri)

    def _obstacle_to_deltas(self, notification: Notification, stored: HeldVersion) -> str | None:
        """Why the snapshot is needed, though nobody is at fault. None if the deltas will do."""
        serial = notification.header.serial
        if serial < stored.serial:
            raise Rejection(Rule.RRDP_SERIAL_DECREASED, serial, f"{stored.serial} or above")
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
        if needed:
            log.debug("%s: taking deltas from serial %d to %d", self.notify, stored.serial, serial)
        else:
            log.debug("%s: the serial is still %d", self.notify, serial)
        skipped = Skipped()
        with Spool(self.scratch) as spool:
            extents = [self._download(notification.deltas[number], spool) for number in needed]
            with self.target() as update:
                check_time = self.deadline.for_storing()
                for number, extent in zip(needed, extents, strict=True):
                    chunks = spool.chunks(*extent, check_time)
                    for change in self._changes(chunks, "delta", Header(session, number)):
                        _apply_change(update, change, skipped)
                notes = skipped.notes() if needed else stored.notes
                update.held_version = replace(new, notes=notes)

    def _apply_snapshot(self, notification: Notification, new: HeldVersion, why: str) -> None:
        """RFC 8182 3.4.3."""
        log.debug("%s: taking the snapshot of serial %d, as %s", self.notify, new.serial, why)
        skipped = Skipped()
        with Spool(self.scratch) as spool:
            extent = self._download(notification.snapshot, spool)
            with self.target() as update:
                chunks = spool.chunks(*extent, self.deadline.for_storing())
                for change in self._changes(chunks, "snapshot", notification.header):
                    location = uri.rsync_file_uri(change.uri)
                    if location is None:
                        skipped.add(Rule.RRDP_BAD_URI, change.uri)
                    elif change.content is None:
                        skipped.add(Rule.LIMIT_OBJECT_SIZE, location)
                    else:
                        update.publish(location, change.content)
                if repeated := update.withdraw_the_rest():
                    raise Rejection(Rule.RRDP_DUPLICATE_URI, repeated)
                update.held_version = replace(new, notes=new.notes + skipped.notes())

    def _download(self, reference: Reference, spool: Spool) -> tuple[int, int]:
        """Append a file to the spool, and return where it begins and ends."""
        start, digest = spool.size, sha256()

        def write(chunk: bytes) -> None:
            digest.update(chunk)
            spool.write(chunk)

        self.client.download(reference.uri, write, self.limits.download_bytes - start)
        if digest.hexdigest() != reference.sha256:
            found = f"{digest.hexdigest()} for {reference.uri}"
            raise Rejection(Rule.RRDP_HASH, found, reference.sha256)
        return start, spool.size

    def _changes(self, chunks: Iterator[bytes], kind: str, expected: Header) -> Iterator[Change]:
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


def _apply_change(update: Update, change: Change, skipped: Skipped) -> None:
    location = uri.rsync_file_uri(change.uri)
    if location is None:
        skipped.add(Rule.RRDP_BAD_URI, change.uri)
        return
    stored = update.hash_at(location)
    if stored != change.replaces:
        state = "is not stored" if stored is None else "is stored with a different hash"
        raise Rejection(Rule.RRDP_DELTA_CONFLICT, f"{location} {state}")
    if change.content is not None:
        update.publish(location, change.content)
        return
    update.withdraw(location)
    if not change.withdraws:
        skipped.add(Rule.LIMIT_OBJECT_SIZE, location)
