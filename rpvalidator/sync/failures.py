"""Recording the attempts that do not publish, wherever they fail."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rpvalidator.model.errors import Error, HeldBackError
from rpvalidator.model.text import printable
from rpvalidator.store.attempts import Outcome, Setup
from rpvalidator.store.connection import DATABASE_NAME, DamagedError
from rpvalidator.store.database import Database
from rpvalidator.store.locks import check_owner, exclusive
from rpvalidator.store.publishing.record import (
    begin_attempt,
    cancel_attempt,
    end_attempt,
    note_export_failure,
)
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import Inputs, load_inputs
from rpvalidator.sync.settings import Settings


def record_failure(database: Database, setup: Setup, clock: SystemClock, why: Exception) -> None:
    """The database may be what has failed. The result's age then shows the trouble."""
    outcome = Outcome.HELD if isinstance(why, HeldBackError) else Outcome.FAILED
    reason = printable(str(why) if isinstance(why, Error) else repr(why))
    with suppress(Error), database.transaction() as connection:
        end_attempt(connection, setup, int(clock.now()), outcome, reason)


def record_exports(database: Database, failure: str | None) -> None:
    with suppress(Error), database.transaction() as connection:
        note_export_failure(connection, printable(failure or ""))


@contextmanager
def recorded_preparation(data_dir: Path, clock: SystemClock) -> Iterator[None]:
    """For a caller without the data directory. A wrong argument makes no new directory."""
    try:
        yield
    except Error as error:
        with suppress(Error, OSError):
            (data_dir / DATABASE_NAME).stat()
            check_owner(data_dir)
            with exclusive(data_dir), Database(data_dir / DATABASE_NAME) as database:
                record_failure(database, Setup({}), clock, error)
        raise


def load_or_record_failure(settings: Settings, clock: SystemClock) -> Inputs:
    with recorded_preparation(settings.data_dir, clock):
        return load_inputs(settings)


@contextmanager
def recorded_attempt(
    database: Database, setup: Setup, clock: SystemClock, *, may_be_stopped: bool
) -> Iterator[None]:
    """To stop `serve` is no failure. To stop a `sync` before it has published is one."""
    with database.transaction() as connection:
        begin_attempt(connection, setup, int(clock.now()))
    try:
        yield
    except DamagedError:
        raise
    except Exception as error:
        record_failure(database, setup, clock, error)
        raise
    finally:
        if may_be_stopped:
            with suppress(Error), database.transaction() as connection:
                cancel_attempt(connection)
