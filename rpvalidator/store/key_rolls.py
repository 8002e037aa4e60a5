"""Each trust anchor's key roll (RFC 9691 4). It changes only when a result is published."""

import json
from typing import TYPE_CHECKING, NamedTuple

from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.connection import Connection, decoding

if TYPE_CHECKING:
    from rpvalidator.store.result.published import Published

_ROLLS_SQL = "SELECT name, roll FROM key_rolls ORDER BY name"  # `status` reads them

ACCEPTANCE_PERIOD = 30 * DAY
_LONGEST_STEP = DAY + HOUR  # so that a daily sync loses no time


class AcceptanceTimer(NamedTuple):
    """The 30 days for which a successor key must stay verified (RFC 9691 4).

    A trust anchor's manifest may last for months, so it stays valid under a clock that leaps. Time
    therefore counts only in short steps, or as far as a date that the trust anchor has signed.
    """

    started_at: int
    seen_at: int  # when the successor was last verified
    uncounted: int = 0  # seconds by which the clock has leapt

    @property
    def ends_at(self) -> int:
        return self.started_at + self.uncounted + ACCEPTANCE_PERIOD

    @property
    def has_expired(self) -> bool:
        return self.seen_at >= self.ends_at

    def moved_to(self, now: int, signed_at: int) -> "AcceptanceTimer":
        """`signed_at` is the thisUpdate of the trust anchor's manifest."""
        unproved, uncounted = now - max(self.seen_at, signed_at), self.uncounted
        if now < self.seen_at:  # a leap may have been corrected
            uncounted = max(uncounted - (self.seen_at - now), 0)
        elif unproved > _LONGEST_STEP and not self.has_expired:
            uncounted += unproved
        return AcceptanceTimer(self.started_at, now, uncounted)


class AnchorKey(NamedTuple):
    key_id: str
    key_info: str  # in hexadecimal
    uris: tuple[str, ...]

    def is_same(self, other: "AnchorKey | None") -> bool:
        """RFC 9691 9.1: the set of URIs counts as well as the key."""
        return bool(other and self.key_info == other.key_info and {*self.uris} == {*other.uris})


class Successor(NamedTuple):
    key: AnchorKey
    tak: str  # the URI of the TAK that names it
    failure: str | None = None  # why it failed verification
    timer: AcceptanceTimer | None = None  # None after a failure, and under --at
    obstacle: str | None = None  # why --switch-keys has not switched, though the timer has expired

    @property
    def state(self) -> str:
        if self.failure:
            return "failed"
        return "accepted" if self.timer and self.timer.has_expired else "waiting"


class KeyRoll(NamedTuple):
    configured: AnchorKey  # of the operator's TAL. The rest applies only while that is unchanged
    switched: AnchorKey | None = None  # used in its place
    switched_at: int | None = None
    successor: Successor | None = None  # of the key in use

    @property
    def in_use(self) -> AnchorKey:
        return self.switched or self.configured


def stored_rolls(connection: Connection) -> dict[str, KeyRoll]:
    return {name: decode_roll(text) for name, text in connection.execute(_ROLLS_SQL)}


def published_rolls(published: "Published") -> dict[str, KeyRoll]:
    """A roll is also kept for a TAL that the last run lacked, and that one is left out."""
    names = {anchor.name for anchor in published.run.trust_anchors}
    return {
        name: roll for name, roll in stored_rolls(published.connection).items() if name in names
    }


@decoding("a key roll's record")
def decode_roll(text: str) -> KeyRoll:
    configured, switched, switched_at, successor = json.loads(text)
    if successor:
        key, tak, failure, timer, obstacle = successor
        successor = Successor(_key(*key), tak, failure, timer and AcceptanceTimer(*timer), obstacle)
    return KeyRoll(_key(*configured), switched and _key(*switched), switched_at, successor)


def _key(key_id: str, key_info: str, uris: list[str]) -> AnchorKey:
    return AnchorKey(key_id, key_info, tuple(uris))
