"""Bringing the copy of one RRDP repository up to date (RFC 8182 3.4, RFC 9674, RFC 9697).

Files are downloaded whole and checked against their hashes before the store is touched, so a slow
server never keeps another repository from being written.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.disk import Spool
from rpvalidator.fetch.https import Client, RetryLater, Validators
from rpvalidator.fetch.rrdp_xml import (
    Change,
    Header,
    Notification,
    Reference,
    parse_changes,
    parse_notification,
)
from rpvalidator.fetch.target import Skipped, Target, Update
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import HeldVersion
from rpvalidator.model.rules import Rule

_MOST_REMEMBERED_DELTAS = 1000


@dataclass(frozen=True, slots=True)
class RrdpFetch:
    notify: str
    client: Client
    target: Target
    limits: Limits
    deadline: Deadline
    scratch: Path  # where downloads wait, in files that have no name

    def run(self, held: HeldVersion, *, held_is_fresh: bool) -> None:
        """RFC 8182 3.4.1."""
        with Spool(self.scratch) as spool:
            conditions = Validators(held.etag, held.last_modified)
            most = self.limits.notification_bytes
            validators = self.client.download(self.notify, spool.write, most, unless=conditions)
            if validators is None:
                return
            notification = parse_notification(spool.chunks(0, spool.size, self.deadline.check))
        self._check_origins(notification)

        session, serial = notification.header
        newest = sorted(notification.deltas)[-_MOST_REMEMBERED_DELTAS:]
        hashes = {str(each): notification.deltas[each].sha256 for each in newest}
        held_version = HeldVersion(
            session, serial, validators.etag, validators.last_modified, hashes
        )
        if session != held.session:
            self._take_snapshot(notification, held_version)
            return
        # A serial that goes back is mostly a cache that lags, and is refused (3.4.3). One that
        # stays back is a server restored from a backup, which would otherwise be lost for good.
        if serial < held.serial and held_is_fresh:
            raise Rejection(Rule.RRDP_SERIAL_DECREASED, serial, f"{held.serial} or above")
        try:
            if self._take_deltas(notification, held, held_version):
                return
        except Rejection as rejection:
            self.deadline.check()
            if rejection.rule is Rule.RRDP_CROSS_ORIGIN or isinstance(rejection, RetryLater):
                raise
            held_version = replace(held_version, notes=((rejection.reason, Action.SNAPSHOT.value),))
        self._take_snapshot(notification, held_version)

    def _check_origins(self, notification: Notification) -> None:
        """RFC 9674 3.2."""
        ours = uri.origin(self.notify)
        for reference in (notification.snapshot, *notification.deltas.values()):
            location = uri.https_uri(reference.uri)
            if location is None or uri.origin(location) != ours:
                raise Rejection(Rule.RRDP_CROSS_ORIGIN, reference.uri)

    def _take_deltas(
        self, notification: Notification, held: HeldVersion, held_version: HeldVersion
    ) -> bool:
        """RFC 8182 3.4.2. False if the deltas on offer do not lead from what is held."""
        session, serial = notification.header
        if serial < held.serial:
            raise Rejection(Rule.RRDP_SERIAL_DECREASED, serial, f"{held.serial} or above")
        for decimal, digest in held.delta_hashes.items():  # RFC 9697 3
            if (offered := notification.deltas.get(int(decimal))) and offered.sha256 != digest:
                raise Rejection(Rule.RRDP_DELTA_REWRITTEN, f"delta {decimal}")
        needed = range(held.serial + 1, serial + 1)
        if serial - held.serial > self.limits.deltas or any(
            number not in notification.deltas for number in needed
        ):
            return False

        skipped = Skipped()
        with Spool(self.scratch) as spool:
            extents = [self._download(notification.deltas[number], spool) for number in needed]
            with self.target() as update:
                check_time = self.deadline.for_storing()
                for number, extent in zip(needed, extents, strict=True):
                    for change in self._changes(
                        spool.chunks(*extent, check_time), "delta", Header(session, number)
                    ):
                        _apply_to_held(update, change, skipped)
                update.held_version = replace(
                    held_version, notes=skipped.notes() if needed else held.notes
                )
        return True

    def _take_snapshot(self, notification: Notification, held_version: HeldVersion) -> None:
        """RFC 8182 3.4.3."""
        skipped = Skipped()
        with Spool(self.scratch) as spool:
            extent = self._download(notification.snapshot, spool)
            with self.target() as update:
                check_time = self.deadline.for_storing()
                for change in self._changes(
                    spool.chunks(*extent, check_time), "snapshot", notification.header
                ):
                    location = uri.rsync_file_uri(change.uri)
                    if location is None:
                        skipped.add(Rule.RRDP_BAD_URI, change.uri)
                    elif change.content is None:
                        skipped.add(Rule.LIMIT_OBJECT_SIZE, location)
                    else:
                        update.publish(location, change.content)
                if repeated := update.withdraw_the_rest():
                    raise Rejection(Rule.RRDP_DUPLICATE_URI, repeated)
                update.held_version = replace(
                    held_version, notes=held_version.notes + skipped.notes()
                )

    def _download(self, reference: Reference, spool: Spool) -> tuple[int, int]:
        """Append a file to the spool, and return where it begins and ends."""
        start, digest = spool.size, sha256()

        def write(chunk: bytes) -> None:
            digest.update(chunk)
            spool.write(chunk)

        self.client.download(reference.uri, write, self.limits.download_bytes - start)
        if digest.hexdigest() != reference.sha256:
            raise Rejection(
                Rule.RRDP_HASH, f"{digest.hexdigest()} for {reference.uri}", reference.sha256
            )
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


def _apply_to_held(update: Update, change: Change, skipped: Skipped) -> None:
    location = uri.rsync_file_uri(change.uri)
    if location is None:
        skipped.add(Rule.RRDP_BAD_URI, change.uri)
        return
    held = update.hash_at(location)
    if held != change.replaces:
        state = "is not held" if held is None else "is held with another hash than the delta says"
        raise Rejection(Rule.RRDP_DELTA_CONFLICT, f"{location} {state}")
    if change.content is not None:
        update.publish(location, change.content)
        return
    update.withdraw(location)
    if not change.withdraws:
        skipped.add(Rule.LIMIT_OBJECT_SIZE, location)
