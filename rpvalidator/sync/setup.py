"""A data directory's set-up: the settings that shape its result or its record.

A run that leaves out some of the set-up is probably a slip, so it is refused. What a run adds is on
trial, and joins the set-up once runs have kept giving it for an hour. Each publication stores the
entries with its attempt, so a run that publishes nothing changes no set-up.
"""

import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from os.path import exists, realpath
from pathlib import Path
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY, HOUR, MINUTE, parse_duration
from rpvalidator.store.attempts import (
    Origin,
    Setup,
    SetupEntry,
    Trial,
    last_publication,
    published_setup,
)
from rpvalidator.store.connection import Connection
from rpvalidator.store.database import looking_at
from rpvalidator.store.key_rolls import KeyRoll, stored_rolls
from rpvalidator.store.runs import last_run
from rpvalidator.sync.inputs import Inputs, key_name
from rpvalidator.sync.settings import DEFAULT_HISTORY, Settings
from rpvalidator.sync.tal_files import anchor_name

_JOINS_AFTER = HOUR
_OPTIONS = ("manifest_policy", "strict", "switch_keys", "max_drop", "keep_history")
_LIMITS_OF_ONE_RUN = (
    "deltas",
    "redirects",
    "connect_seconds",
    "silence_seconds",
    "repository_seconds",
    "run_seconds",
)


def admitted(inputs: Inputs, now: int) -> Inputs:
    """The inputs, with the set-up that they are to publish. A slip raises `InputError`."""
    settings = inputs.settings
    origin_of = partial(_origin, settings, inputs.setup)
    entries = [each._replace(origin=origin_of(each)) for each in _entries(inputs.setup)]
    missing: list[SetupEntry] = []
    with looking_at(settings.data_dir) as connection:
        if connection and not settings.reconfigure and (run := last_run(connection)):
            trial, rolls = Trial(now, run.counts.vrps), stored_rolls(connection)
            if recorded := _recorded(connection):
                entries, missing = _follow(recorded, entries, origin_of, rolls, trial)
    if missing:
        raise InputError(
            f"this run leaves out some of the set-up of {settings.data_dir}: "
            f"{', '.join(map(_in_words, missing))}. Repeat what is missing, or give --reconfigure "
            "to make this run's settings the set-up. For a trial, choose another --data-dir"
        )
    return replace(inputs, setup=inputs.setup._replace(entries=tuple(entries)))


def allowing_for_a_trial(inputs: Inputs) -> Inputs:
    """When a run ends a trial that added VRPs, `--max-drop` counts from before the trial."""
    settings, going_on = inputs.settings, {each.identity for each in inputs.setup.entries}
    if settings.max_drop is None:
        return inputs
    with looking_at(settings.data_dir) as connection:
        if connection and (run := last_run(connection)):
            setup = published_setup(connection)
            ended = (each for each in setup.entries if each.identity not in going_on)
            before = min((each.trial.vrps_before for each in ended if each.trial), default=inf)
            if before < run.counts.vrps:
                percent = 100 - (100 - settings.max_drop) * before / run.counts.vrps
                return replace(inputs, settings=replace(settings, max_drop=percent))
    return inputs


def in_force(connection: Connection) -> list[str]:
    """What a run must repeat."""
    return [_in_words(each) for each in _recorded(connection) if not each.trial]


def not_given_by(server: Setup, ours: Setup) -> list[str]:
    """The settings of a sync that would have no effect, because the server does the work."""
    has = {each.identity for each in _entries(server)}
    others = [
        f"--{keyword}"
        for keyword in ("at", "mirror", "revalidate")
        if ours.options.get(keyword) not in (None, server.options.get(keyword))
    ]
    return others + [
        _in_words(each)
        for each in _entries(ours)
        if each.identity not in has
        and not any(_is_same_file(each, other) for other in _entries(server))
        and (each.kind != "keep_history" or each.kind in ours.options)
    ]


def _entries(setup: Setup) -> Iterator[SetupEntry]:
    for kind, name, path in setup.files:
        if kind == "tal":
            yield SetupEntry(kind, anchor_name(Path(path)), name, path)
        elif kind == "constraints":
            yield SetupEntry(kind, name, None, path)
        else:
            yield SetupEntry(kind, path, None, path, content=name)
    # Even the default history is a promise, because a shorter one deletes runs for good.
    options: dict[str, Any] = {"keep_history": parse_duration(DEFAULT_HISTORY), **setup.options}
    yield from (SetupEntry(kind, "", options[kind]) for kind in _OPTIONS if kind in options)
    yield from (SetupEntry("tolerate", "", code) for code in options.get("tolerate", ()))
    for name, number in options.get("limits", {}).items():
        if name not in _LIMITS_OF_ONE_RUN:
            yield SetupEntry("limits", name, number)


def _keyword(entry: SetupEntry) -> str:
    return "tals" if entry.kind in ("tal", "constraints") else entry.kind


def _origin(settings: Settings, setup: Setup, entry: SetupEntry) -> Origin | None:
    """What this run's configuration says about the entry's setting."""
    keyword = _keyword(entry)
    origin = settings.configured.get(keyword)
    if keyword == "tals" and not settings.tals:  # a release may bring other TALs
        keys = " ".join(each.name for each in setup.files if each.kind == "tal")
        return Origin(origin.file if origin else "", keys)
    return origin


def _is_edit(before: Origin | None, now: Origin | None) -> bool:
    """Whether the file gave the setting before, and gives something else now."""
    if not before or not now or before.is_overridden or now.is_overridden:
        return False
    return before.file == now.file and before.says != now.says


def _recorded(connection: Connection) -> list[SetupEntry]:
    last = last_publication(connection)
    if last is None:
        return []
    joined = [
        each
        for each in last.setup.entries
        if each.trial and last.last_at - each.trial.since >= _JOINS_AFTER
    ]
    replaced = {each.trial.stands_for for each in joined if each.trial}
    return [
        each._replace(trial=None) if each in joined else each
        for each in last.setup.entries
        if each.identity not in replaced
    ]


def _follow(
    recorded: list[SetupEntry],
    given: list[SetupEntry],
    origin_of: Callable[[SetupEntry], Origin | None],
    rolls: Mapping[str, KeyRoll],
    trial: Trial,
) -> tuple[list[SetupEntry], list[SetupEntry]]:
    """The entries to record, and those of the set-up that are missing."""
    before = {each.identity: each for each in recorded}
    entries = {each.identity: _continued(before.get(each.identity), each, trial) for each in given}
    spare = [each.identity for each in entries.values() if each.trial]
    lost = [each for each in recorded if not each.trial and each.identity not in entries]
    missing = []
    for old in lost:
        candidates = (entries[identity] for identity in spare)
        origin = origin_of(old)
        if _is_edit(old.origin, origin):
            for new in candidates:  # what the edit put in its place joins at once
                if new.origin == origin and _keyword(new) == _keyword(old):
                    entries[new.identity] = new._replace(trial=None)
        elif stand_in := next(
            (each for each in candidates if _may_replace(each, old, rolls)), None
        ):
            spare.remove(stand_in.identity)
            if old.path and (old.path == stand_in.path or not exists(old.path)):
                entries[stand_in.identity] = stand_in._replace(trial=None)
            else:  # the usual run may still give the old one
                its_trial = (stand_in.trial or trial)._replace(stands_for=old.identity)
                entries[stand_in.identity] = stand_in._replace(trial=its_trial)
                entries[old.identity] = old
        else:
            missing.append(old)
    return list(entries.values()), missing


def _continued(old: SetupEntry | None, new: SetupEntry, trial: Trial) -> SetupEntry:
    """An entry stays with the configuration file that gave it, though another repeats it."""
    if old is None:
        return new._replace(trial=trial)
    origin, offered = old.origin, new.origin
    if offered and origin and offered.file == origin.file:
        is_only_repeated = offered.is_overridden and offered.says == origin.says
        origin = origin if is_only_repeated else offered
    elif offered and (not origin or origin.is_overridden or not exists(origin.file)):
        origin = offered
    return old._replace(path=new.path, content=new.content, origin=origin)


def _may_replace(new: SetupEntry, old: SetupEntry, rolls: Mapping[str, KeyRoll]) -> bool:
    if new.kind != old.kind:
        return False
    if new.trial and new.trial.stands_for == old.identity:
        return True
    match old.kind:
        case "slurm" | "watch":
            return _is_same_file(new, old) or not exists(old.path)
        case "tal" if roll := rolls.get(old.name):
            verified = roll.successor and not roll.successor.failure and roll.successor.key
            keys = [key for key in (roll.switched, verified) if key]
            return new.value in (key_name(bytes.fromhex(key.key_info)) for key in keys)
        case "keep_history":
            return bool(new.value > old.value)
        case "max_drop":
            return bool(new.value < old.value)
    return False


def _is_same_file(one: SetupEntry, other: SetupEntry) -> bool:
    """For SLURM and watch files, which have no name of their own."""
    if one.kind != other.kind or not one.content:
        return False
    return one.content == other.content or realpath(one.path) == realpath(other.path)


def _in_words(entry: SetupEntry) -> str:
    flag = "--" + entry.kind.replace("_", "-")
    match entry.kind:
        case "tal":
            return f"the TAL {entry.name} (--tal {shlex.quote(entry.path)}, key {entry.value[:8]})"
        case "constraints":
            return f"the constraints {entry.path}"
        case "slurm" | "watch":
            return f"{flag} {shlex.quote(entry.path)}"
        case "limits":
            return f"--limit {entry.name}={entry.value}"
        case "max_drop":
            return f"{flag} {entry.value:g}"
        case "keep_history":
            units = ((DAY, "d"), (HOUR, "h"), (MINUTE, "m"), (1, "s"))
            size, unit = next(each for each in units if entry.value % each[0] == 0)
            return f"{flag} {entry.value // size}{unit}"
    return flag if entry.value is True else f"{flag} {entry.value}"
