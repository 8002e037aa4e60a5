"""Writing the attempts and the key rolls. The quick commands read them without SQLAlchemy."""

from collections.abc import Mapping

from sqlalchemy import func, select

from rpvalidator.store.attempts import Outcome, Setup, last_attempt
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.key_rolls import KeyRoll
from rpvalidator.store.schema import attempts, key_rolls
from rpvalidator.store.statements import replacing

_IS_NEWEST = attempts.c.id == select(func.max(attempts.c.id)).correlate(None).scalar_subquery()
_IS_BEGUN = attempts.c.outcome == Outcome.BEGUN.value
_NEVER_ENDED = "it was stopped or killed before it could publish"


def begin_attempt(connection: Connection, setup: Setup, now: int) -> None:
    """A process that is killed cannot record that, so the next attempt does."""
    unended = select(attempts.c.first_at, attempts.c.setup).where(_IS_BEGUN)
    with decoding("an attempt's record"):
        for began, its_setup in connection.run(unended).all():
            end_attempt(connection, its_setup, began, Outcome.FAILED, _NEVER_ENDED)
    _insert(connection, now, outcome=Outcome.BEGUN.value, reason="", setup=setup)


def cancel_attempt(connection: Connection) -> None:
    connection.run(attempts.delete().where(_IS_NEWEST, _IS_BEGUN))


def end_attempt(
    connection: Connection, setup: Setup, now: int, outcome: Outcome, reason: str = ""
) -> None:
    cancel_attempt(connection)
    alike = {"outcome": str(outcome), "reason": reason, "setup": setup}
    repeat = attempts.update().where(_IS_NEWEST).values(last_at=now, times=attempts.c.times + 1)
    if not connection.run(repeat.filter_by(**alike)).rowcount:
        _insert(connection, now, **alike)


def note_published(connection: Connection, setup: Setup, now: int) -> None:
    """An export that failed last time counts as failing until it is known to have worked."""
    last = last_attempt(connection)
    reason = last.reason if last and last.outcome is Outcome.PUBLISHED else ""
    end_attempt(connection, setup, now, Outcome.PUBLISHED, reason)


def note_export_failure(connection: Connection, failure: str) -> None:
    """Correct the record of the attempt that has just published. Empty means no failure."""
    last = last_attempt(connection)
    if last and last.reason != failure:
        connection.run(attempts.update().where(_IS_NEWEST).values(times=attempts.c.times - 1))
        connection.run(attempts.delete().where(_IS_NEWEST, attempts.c.times == 0))
        end_attempt(connection, last.setup, last.last_at, Outcome.PUBLISHED, failure)


def forget_attempts(connection: Connection, before: int) -> None:
    """Call this on publishing. The newest attempt always stays."""
    connection.run(attempts.delete().where(attempts.c.last_at < before, ~_IS_NEWEST))


def save_rolls(connection: Connection, rolls: Mapping[str, KeyRoll]) -> None:
    for name, roll in rolls.items():
        if roll.switched or roll.successor:
            connection.run(replacing(key_rolls).values(name=name, roll=roll))
        else:
            connection.run(key_rolls.delete().where(key_rolls.c.name == name))


def _insert(connection: Connection, now: int, **values: object) -> None:
    connection.run(attempts.insert().values(first_at=now, last_at=now, times=1, **values))
