"""Reading the operator's own files before a run begins: TALs, constraints, SLURM and routes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from os.path import abspath
from pathlib import Path

from rpvalidator.model.errors import InputError, NotPublishedError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.objects.tal import Tal
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.slurm.reader import decode_slurm, unite
from rpvalidator.store.attempts import InputFile, Setup
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.tal_files import (
    constraints_file,
    load_tals,
    read_file,
    repeated_keys,
    tal_files,
    unused_files,
)
from rpvalidator.sync.watching import load_watched


@dataclass(frozen=True, slots=True)
class Inputs:
    settings: Settings  # whose policy includes the TALs' constraints
    setup: Setup
    tals: list[Tal]
    exceptions: LocalExceptions
    watched: list[tuple[Prefix, int]]
    findings: tuple[Finding, ...]


def load_inputs(settings: Settings) -> Inputs:
    tals = load_tals(settings.tals)
    exceptions, of_slurm = _load_slurm(settings.slurm)
    watched, of_watch = load_watched(settings.watch)

    files = [InputFile("tal", key_name(tal.key_info), abspath(path)) for tal, path in tals]
    files += [
        InputFile("constraints", tal.name, abspath(constraints_file(path)))
        for tal, path in tals
        if tal.constraints
    ]
    for kind, paths in (("slurm", settings.slurm), ("watch", settings.watch)):
        files += dict.fromkeys(InputFile(kind, hash_of(path), abspath(path)) for path in paths)
    used = [*anchor_files(settings), *settings.slurm, *settings.watch]
    used += filter(None, [settings.ca_bundle])
    findings = (*repeated_keys(tals), *unused_files(settings.tals, used), *of_slurm, *of_watch)

    setup = Setup(settings.changed_options(), tuple(files))
    constraints = {tal.name: tal.constraints for tal, _ in tals if tal.constraints}
    settings = replace(settings, policy=replace(settings.policy, constraints=constraints))
    return Inputs(settings, setup, [tal for tal, _ in tals], exceptions, watched, findings)


def anchor_files(settings: Settings) -> list[Path]:
    """The operator's TALs, and the constraints that each has or may get."""
    tals: list[Path] = []
    for place in settings.tals:
        with suppress(InputError):
            tals += tal_files([place])
    return [*tals, *map(constraints_file, tals)]


def key_name(key_info: bytes) -> str:
    return sha256(key_info).hexdigest()[:16]


def hash_of(path: Path) -> str:
    """A pipe can be read only once, and a watch file may be absent. These go by their path."""
    with suppress(OSError):
        if path.is_file():
            return sha256(path.read_bytes()).hexdigest()[:16]
    return abspath(path)


def _load_slurm(given: Iterable[Path]) -> tuple[LocalExceptions, list[Finding]]:
    paths = {path.resolve(): path for path in given}.values()
    try:
        files = [read_file(path, "SLURM file", partial(decode_slurm, str(path))) for path in paths]
        exceptions = unite(files)
    except InputError as error:
        raise NotPublishedError(str(error)) from None
    findings = []
    for file in files:
        if file.unusable_keys:
            reason = Reason.of(Rule.LOCAL_SLURM_KEY, ", ".join(file.unusable_keys))
            findings.append(Finding(reason, file.name, Action.LEFT_OUT))
    return exceptions, findings
