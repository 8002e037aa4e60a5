"""Opens the data directory, runs the engine on it, and repairs a damaged database."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from rpvalidator.model.errors import Error, InputError, NotPublishedError, StoreError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import DAY
from rpvalidator.store.connection import DATABASE_NAME, DamagedError, translated_errors
from rpvalidator.store.database import Database, upgrade
from rpvalidator.store.locks import check_owner, exclusive, is_served
from rpvalidator.store.repair import check, repair
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import open_published
from rpvalidator.store.runs import Run, last_run
from rpvalidator.sync.engine import Engine, Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import load_or_record_failure, recorded_attempt
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.server_requests import ask
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.setup import admitted, allowing_for_a_trial
from rpvalidator.sync.validator.validator import Summary
from rpvalidator.sync.workspace import Workspace

_QUICK_TO_CHECK = 32 << 20  # bytes of database; a larger one is checked once a day


def synchronise(
    settings: Settings, observer: Observer | None = None, clock: SystemClock | None = None
) -> Summary:
    """Fetch and validate until nothing is left to do. It may publish more than once."""
    observer, clock = observer or Observer(), clock or SystemClock()
    check_owner(settings.data_dir)
    inputs, now = load_or_record_failure(settings, clock), int(clock.now())
    if is_served(settings.data_dir):
        return _from_the_server(admitted(inputs, now), observer, clock)

    def admit() -> Inputs:
        return allowing_for_a_trial(admitted(inputs, now))

    with suppress(DamagedError):  # the set-up is read in the newest format
        upgrade(settings.data_dir)
    with exclusive(settings.data_dir):
        summary = run_engine(admit(), observer, clock, continuous=False, again=admit)
    assert summary
    return summary


def _from_the_server(inputs: Inputs, observer: Observer, clock: SystemClock) -> Summary:
    """While `serve` runs, it is the only writer."""
    data_dir = inputs.settings.data_dir
    if inputs.settings.reconfigure:
        raise InputError(
            f"`serve` is syncing in {data_dir} with its own settings; stop it before you "
            "--reconfigure"
        )
    findings = tuple(
        Finding(Reason(*reason), uri, action, point, tuple(files))
        for reason, uri, action, point, files in ask(data_dir, inputs.setup, observer.wants_to_stop)
    )
    with open_published(data_dir, int(clock.now())) as published:
        run, fetches = published.run, tuple(listings.fetches(published))
    summary = Summary(run, fetches, findings, points_judged=0, is_renewal=False, is_news=True)
    observer.published(summary)
    return summary


def run_engine(
    inputs: Inputs,
    observer: Observer,
    clock: SystemClock,
    *,
    continuous: bool,
    again: Callable[[], Inputs] | None = None,
) -> Summary | None:
    """The caller holds the data directory. `again` gives the inputs for each further engine.

    A read can fail once on a sound database, so one that seems damaged is opened anew and checked.
    It is repaired only if it fails again before anything has been published.
    """
    path = inputs.settings.data_dir / DATABASE_NAME
    doubted_at = repaired_at = None  # each is a number of publications
    told: tuple[Finding, ...] = ()
    while True:
        before = observer.publications
        try:
            with_news = replace(inputs, findings=(*inputs.findings, *told))
            return _attempt(with_news, observer, clock, continuous, in_doubt=doubted_at == before)
        except DamagedError as damage:
            if repaired_at == observer.publications:
                raise
            if doubted_at == observer.publications and path.exists():
                done = repair(path, int(clock.now()))
                what = Reason.of(Rule.LOCAL_DATABASE_REBUILT, f"{damage}; {done}")
                told = (Finding(what, str(path), Action.PROCEEDED),)
                doubted_at, repaired_at = None, observer.publications
            else:
                doubted_at, told = observer.publications, ()
        except NotPublishedError as error:
            if not told:
                raise
            raise NotPublishedError(f"{told[0].reason.message}; then {error}") from error
        inputs = again() if again else inputs


def _attempt(
    inputs: Inputs, observer: Observer, clock: SystemClock, continuous: bool, *, in_doubt: bool
) -> Summary | None:
    settings = inputs.settings
    path = settings.data_dir / DATABASE_NAME
    with translated_errors(path), Database(path) as database:
        try:
            previous = last_run(database.reader)
            if previous and settings.at is not None and not previous.fixed_time:
                raise InputError(
                    f"{settings.data_dir} holds runs made by the real clock, which --at would "
                    "replace; give --at a --data-dir of its own"
                )
            thorough = in_doubt or settings.revalidate
            if thorough or (previous and _is_check_due(path, previous, clock.now())):
                check(path, thorough=thorough)
            if previous and not previous.whole_until:  # a repair has had to give up its result
                previous = None
            with recorded_attempt(database, inputs.setup, clock, may_be_stopped=continuous):
                workspace = Workspace(settings, database, clock, continuous=continuous)
                with closing(Engine(workspace, inputs, previous, observer)) as engine:
                    return engine.run()
        except Exception as error:
            # A flipped bit can cause any exception. So can a bug, and then the check finds nothing.
            if type(error) is StoreError or not isinstance(error, Error):
                check(path, thorough=True)
            raise


def _is_check_due(path: Path, previous: Run, now: float) -> bool:
    is_new_day = previous.started_at // DAY != now // DAY
    return is_new_day or path.stat().st_size < _QUICK_TO_CHECK
