"""Recording the attempts that do not publish, wherever they fail."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rpvalidator.model.errors import Error, HeldBackError
from rpvalidator.model.text import printable
from rpvalidator.store.attempts import Outcome, Setup, begin_attempt, cancel_attempt, end_attempt
from rpvalidator.store.connection import DATABASE_NAME, DamagedError
from rpvalidator.store.database import Database
from rpvalidator.store.locks import exclusive
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import Inputs, load_inputs
from rpvalidator.sync.settings import Settings


def record_failure(database: Database, setup: Setup, clock: SystemClock, why: Exception) -> None:
    """The database may be what has failed. The result's age then shows the trouble."""
    outcome = Outcome.HELD if isinstance(why, HeldBackError) else Outcome.FAILED
    reason = printable(str(why) if isinstance(why, Error) else repr(why))
    with suppress(Error), database.transaction() as connection:
        end_attempt(connection, setup, int(clock.now()), outcome, reason)


def load_or_record_failure(settings: Settings, clock: SystemClock) -> Inputs:
    """Call this without the data directory. A wrong argument makes no new directory."""
    try:
        return load_inputs(settings)
    except Error as error:
        path = settings.data_dir / DATABASE_NAME
        with suppress(Error, OSError):
            path.stat()
            with exclusive(settings.data_dir), Database(path) as database:
                record_failure(database, Setup(settings.changed_options()), clock, error)
        raise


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
