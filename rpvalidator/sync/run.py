"""Opens the data directory, runs the engine on it, and replaces a damaged database."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from rpvalidator.model.errors import InputError, NotPublishedError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import DAY
from rpvalidator.store.connection import DATABASE_NAME, DamagedError, set_aside, translated_errors
from rpvalidator.store.database import Database, check_integrity, upgrade
from rpvalidator.store.locks import check_owner, exclusive, is_served
from rpvalidator.store.result import reports
from rpvalidator.store.result.published import open_published
from rpvalidator.store.runs import Run, last_run
from rpvalidator.sync.asking import ask
from rpvalidator.sync.engine import Engine, Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import load_or_record_failure, recorded_attempt
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.setup import admitted, allowing_for_a_trial
from rpvalidator.sync.validator.validator import Summary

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
    with suppress(DamagedError):  # `run_engine` deals with that
        upgrade(settings.data_dir)
    with exclusive(settings.data_dir):
        inputs = allowing_for_a_trial(admitted(inputs, now))
        summary = run_engine(inputs, observer, clock, resident=False)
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
        run, fetches = published.run, tuple(reports.fetches(published))
    summary = Summary(run, fetches, findings, points_judged=0, is_renewal=False, is_news=True)
    observer.published(summary)
    return summary


def run_engine(
    inputs: Inputs,
    observer: Observer,
    clock: SystemClock,
    *,
    resident: bool,
    again: Callable[[], Inputs] | None = None,
) -> Summary | None:
    """The caller holds the data directory. `again` gives the inputs for each further engine.

    A read can fail once on a sound database, so one that seems damaged is opened anew and checked.
    It is set aside only if it fails again before anything has been published.
    """
    path = inputs.settings.data_dir / DATABASE_NAME
    in_doubt = False
    while True:
        before = observer.publications
        try:
            return _attempt(inputs, observer, clock, resident, check=in_doubt)
        except DamagedError as damage:
            if in_doubt and observer.publications == before:
                what = Reason.of(
                    Rule.LOCAL_DATABASE_REBUILT, f"{damage}; it is now {set_aside(path)}"
                )
                break
            in_doubt, inputs = True, again() if again else inputs
    findings = (*inputs.findings, Finding(what, str(path), Action.PROCEEDED))
    try:
        return _attempt(replace(inputs, findings=findings), observer, clock, resident, check=False)
    except NotPublishedError as error:
        raise NotPublishedError(f"{what.message}; then {error}") from error


def _attempt(
    inputs: Inputs, observer: Observer, clock: SystemClock, resident: bool, *, check: bool
) -> Summary | None:
    settings = inputs.settings
    path = settings.data_dir / DATABASE_NAME
    with translated_errors(path), Database(path) as database, ExitStack() as resources:
        previous = last_run(database.reader)
        if previous and settings.at is not None and not previous.fixed_time:
            raise InputError(
                f"{settings.data_dir} holds runs made by the real clock, which --at would replace; "
                "give --at a --data-dir of its own"
            )
        if check or (previous and _is_check_due(path, previous, settings, clock.now())):
            check_integrity(path)
        resources.enter_context(
            recorded_attempt(database, inputs.setup, clock, may_be_stopped=resident)
        )
        engine = Engine(inputs, previous, database, observer, clock, resources, resident=resident)
        return engine.run()


def _is_check_due(path: Path, previous: Run, settings: Settings, now: float) -> bool:
    is_new_day = previous.started_at // DAY != now // DAY
    return settings.revalidate or is_new_day or path.stat().st_size < _QUICK_TO_CHECK
