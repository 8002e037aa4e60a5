"""Fetching with the rsync program, without a shell."""

import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from rpvalidator.fetch import addresses
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.https import Network
from rpvalidator.fetch.target import Skipped, Target
from rpvalidator.fetch.tree import read_file, size_of_tree, take_tree
from rpvalidator.model import uri
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_TETHER = Path(__file__).with_name("tether.py")

# Exit values, from rsync(1).
_SUCCEEDED = (0, 24)  # 24: files vanished, as they do in a live repository
_NOT_CONNECTED = (10, 35)
_TIMED_OUT = 30

_TOO_MUCH = (Rule.LIMIT_DOWNLOAD_SIZE, Rule.LIMIT_OBJECTS)
_RECEIVED = re.compile(r"received ([0-9]+)")
_SKIPPED = {
    Rule.RSYNC_SPECIAL_FILES: re.compile(r'skipping non-regular file "(.*)"'),
    Rule.LIMIT_OBJECT_SIZE: re.compile(r"(.*) is over max-size"),
}


def find_rsync() -> str | None:
    return shutil.which("rsync")


@dataclass(frozen=True, slots=True)
class Rsync:
    program: str
    network: Network
    deadline: Deadline
    root: Path  # rsync transfers only what differs from the copy it keeps here

    def fetch_module(self, module: str, target: Target) -> None:
        copy = self.root / _directory_name(module)
        limits = self.network.limits
        try:
            skipped = self._transfer(module, copy, "--recursive", "--delete")
            take_tree(module, copy, target, limits, self.deadline, skipped)
        except Rejection as rejection:
            # What a failed transfer left is a head start for the next, unless it would only grow.
            if rejection.rule in _TOO_MUCH or size_of_tree(copy) > limits.download_bytes:
                _remove(copy)
            raise

    def fetch_file(self, location: str, owner: str) -> bytes:
        """`owner` keeps apart two trust anchors that name the same file."""
        copy = self.root / f"anchor-{owner}"
        _remove(copy)
        try:
            if any(each in location for each in "*?["):
                raise Rejection(Rule.FETCH_ABSENT, "rsync would take the name for a pattern")
            for what, _ in self._transfer(location, copy).notes():
                raise Rejection(Rule(what.code), location)
            return read_file(copy / uri.split_file(location)[1], self.network.limits.object_bytes)
        finally:
            _remove(copy)

    def _transfer(self, location: str, copy: Path, *options: str) -> Skipped:
        limits = self.network.limits
        command = [
            self.program,
            *options,
            "--times",
            "--modify-window=-1",  # a manifest can be reissued within a second at the same size
            "--chmod=D755,F644",
            "--no-motd",
            f"--contimeout={limits.connect_seconds}",
            f"--timeout={limits.silence_seconds}",
            f"--max-size={limits.object_bytes}",
            "--info=skip1",
            "--out-format=received %l",
            "--",
        ]
        status, cause, skipped = 0, "", Skipped()
        for source in self._sources(location):
            copy.mkdir(parents=True, exist_ok=True)
            status, cause = self._run([*command, source, f"{copy.absolute()}/"], skipped)
            if status not in _NOT_CONNECTED:
                break
        if status in _SUCCEEDED:
            return skipped
        if (
            "No space left on device" in cause
            and shutil.disk_usage(copy).free < limits.object_bytes
        ):
            raise StoreError(f"the disk that holds {copy} is full; free some space")
        if status in _NOT_CONNECTED:
            raise Rejection(Rule.FETCH_UNREACHABLE, cause)
        rule = Rule.FETCH_TIMEOUT if status == _TIMED_OUT else Rule.RSYNC_FAILED
        raise Rejection(rule, f"{cause} (exit {status})")

    def _sources(self, location: str) -> Iterator[str]:
        """The URI to give rsync, with the host replaced by each address that was checked."""
        _, host, port = uri.origin(location)
        if not self.network.allow_dubious_hosts:
            addresses.check_name(host)
        proxied = os.environ.get("RSYNC_PROXY") or os.environ.get("RSYNC_CONNECT_PROG")
        if self.network.allow_dubious_hosts or proxied:
            yield location
            return
        path = location.split("/", 3)[3]
        for address in addresses.resolve(host, port, public_only=True):
            yield f"rsync://{f'[{address}]' if ':' in address else address}:{port}/{path}"

    def _run(self, command: list[str], skipped: Skipped) -> tuple[int, str]:
        """The exit value, and the first line that was not about a file."""
        self.deadline.check()
        with subprocess.Popen(
            [sys.executable, "-I", "-S", str(_TETHER), *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"RSYNC_PASSWORD": "", "LC_ALL": "C"},
            start_new_session=True,
        ) as process:

            def kill() -> None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)

            self.deadline.watch(kill)
            try:
                cause = self._follow(process, skipped)
                process.wait()
            except Rejection:
                kill()
                process.wait()
                raise
            finally:
                self.deadline.watch(None)
        self.deadline.check()
        return process.returncode, cause

    def _follow(self, process: "subprocess.Popen[bytes]", skipped: Skipped) -> str:
        assert process.stdout
        limits, cause, size, count = self.network.limits, "", 0, 0
        while line := process.stdout.readline(8192).decode(errors="replace"):
            line = line.strip()
            if received := _RECEIVED.fullmatch(line):
                size, count = size + int(received[1][:20]), count + 1
                if size > limits.download_bytes:
                    raise Rejection(
                        Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {limits.download_bytes} bytes"
                    )
                if count > limits.objects:
                    raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {limits.objects}")
                continue
            for rule, pattern in _SKIPPED.items():
                if match := pattern.fullmatch(line):
                    skipped.add(rule, match[1])
                    break
            else:
                cause = cause or line
        return cause


def remove_copies_except(root: Path, modules: Collection[str]) -> None:
    kept = set(map(_directory_name, modules))
    for copy in root.iterdir() if root.is_dir() else ():
        if copy.name not in kept:
            _remove(copy)


def _remove(copy: Path) -> None:
    with suppress(RecursionError):  # a tree can be nested deeper than rmtree can follow
        shutil.rmtree(copy, ignore_errors=True)


def _directory_name(module: str) -> str:
    """Recognisable, yet short and unique whatever the publisher called its host and module."""
    return f"{uri.host(module)[:100]}-{sha256(module.encode()).hexdigest()[:16]}"
