"""Fetching with the rsync program, without a shell."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rpvalidator.fetch import rsync_copies, rsync_output
from rpvalidator.fetch.addresses import check_name, resolve
from rpvalidator.fetch.connecting import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped, Target
from rpvalidator.fetch.directory import read_file, store_directory
from rpvalidator.fetch.disk import check_room
from rpvalidator.fetch.rsync_output import RsyncOutput, check_size
from rpvalidator.model import uri
from rpvalidator.model.errors import own_disk
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_DIE_WITH_PARENT = Path(__file__).with_name("die_with_parent.py")

# Exit values, from rsync(1).
_SUCCEEDED = (0, 24)  # 24: files vanished, as they do in a live repository
_SOME_LEFT_OUT = 23  # the transfer ran to its end
_REFUSED = 5
_NOT_CONNECTED = (10, 35)
_TIMED_OUT = 30

_TOO_MUCH = (Rule.LIMIT_DOWNLOAD_SIZE, Rule.LIMIT_OBJECTS)
_LARGEST_PROBE = 32_000_000  # bytes


def find_rsync() -> str | None:
    return shutil.which("rsync")


@dataclass(frozen=True, slots=True)
class Rsync:
    program: str
    network: Network
    deadline: Deadline
    root: Path  # rsync transfers only what differs from the copy it keeps here

    def fetch_module(self, module: str, target: Target) -> None:
        copy = self.root / rsync_copies.directory_name(module)
        limits = self.network.limits
        try:
            skipped = self._transfer(module, copy, "--recursive", "--delete")
            if skipped.notes():  # rsync keeps the earlier copy of what it leaves out
                check_size(*rsync_copies.measure(copy), limits)
            store_directory(module, copy, target, limits, self.deadline, skipped)
        except Rejection as rejection:
            # A partial copy speeds up the next transfer. Keep it unless it is over a limit.
            entries, size = rsync_copies.measure(copy)
            is_too_large = entries > limits.objects or size > limits.download_bytes
            if is_too_large or rejection.rule in _TOO_MUCH:
                rsync_copies.remove(copy)
            raise

    def fetch_file(self, location: str, owner: str) -> bytes:
        """`owner` keeps apart two trust anchors that name the same file."""
        copy = self.root / f"{rsync_copies.ANCHOR_PREFIX}{owner}"
        rsync_copies.remove(copy)
        try:
            if any(each in location for each in "*?["):
                raise Rejection(Rule.FETCH_ABSENT, "rsync would take the name for a pattern")
            for reason, _ in self._transfer(location, copy).notes():
                raise Rejection(Rule(reason.code), location)
            return read_file(copy / uri.split_file(location)[1], self.network.limits.object_bytes)
        finally:
            rsync_copies.remove(copy)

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
            *rsync_output.OPTIONS,
            "--",
        ]
        with own_disk("write", self.root):
            copy.mkdir(parents=True, exist_ok=True)
        status, output = self._run_at_any_address(command, location, copy)
        if status in _SUCCEEDED:
            return output.skipped
        cause = output.cause(finished=status == _SOME_LEFT_OUT)
        if status in _NOT_CONNECTED:
            raise Rejection(Rule.FETCH_UNREACHABLE, cause)
        if status not in (_REFUSED, _TIMED_OUT):
            # Our disk may be full. rsync deleted the file that did not fit, so try that size.
            check_room(copy, min(limits.object_bytes, _LARGEST_PROBE))
        if status == _SOME_LEFT_OUT and output.files:
            # Manifests decide whether anything is missing. rsync stops deleting at the first
            # error, and with --ignore-errors it would empty each directory that it cannot list.
            rsync_copies.prune(copy, output.may_exist(self.deadline.check))
            output.skipped.explain(Rule.FETCH_ABSENT, cause)
            return output.skipped
        rule = Rule.FETCH_TIMEOUT if status == _TIMED_OUT else Rule.RSYNC_FAILED
        raise Rejection(rule, f"{cause} (exit {status})")

    def _run_at_any_address(
        self, command: list[str], location: str, copy: Path
    ) -> tuple[int, RsyncOutput]:
        _, host, port = uri.origin(location)
        for source in self._quickest_first(host, port, list(self._sources(location))):
            status, output = self._run([*command, source, f"{copy.absolute()}/"])
            if status not in (*_NOT_CONNECTED, _TIMED_OUT):
                self.network.remember(host, port, uri.host(source))
                break
        return status, output

    def _quickest_first(self, host: str, port: int, sources: list[str]) -> Iterator[str]:
        """Yields at least one source. rsync cannot race addresses, so we test them first."""
        if len(sources) == 1:
            yield from sources
            return
        untried = {uri.host(source): source for source in sources}
        try:
            for address, probe in self.network.connections(host, port, [*untried], self.deadline):
                probe.close()
                yield untried.pop(address)
        except OSError as error:
            if len(untried) == len(sources):
                cause = f"{host}: {error.strerror or error}"
                raise Rejection(Rule.FETCH_UNREACHABLE, cause) from None

    def _sources(self, location: str) -> Iterator[str]:
        """The URI to give rsync, with the host replaced by each address that was checked."""
        _, host, port = uri.origin(location)
        if not self.network.allow_dubious_hosts:
            check_name(host)
        if os.environ.get("RSYNC_PROXY") or os.environ.get("RSYNC_CONNECT_PROG"):
            yield location
            return
        path = location.split("/", 3)[3]
        public_only = not self.network.allow_dubious_hosts
        for address in resolve(host, port, public_only=public_only):
            yield f"rsync://{f'[{address}]' if ':' in address else address}:{port}/{path}"

    def _run(self, command: list[str]) -> tuple[int, RsyncOutput]:
        output = RsyncOutput(self.network.limits)
        self.deadline.check()
        with subprocess.Popen(
            [sys.executable, "-I", "-S", str(_DIE_WITH_PARENT), *command],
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
                assert process.stdout
                while line := process.stdout.readline(rsync_output.LONGEST_LINE):
                    output.parse_line(line.removesuffix(b"\n"))
                process.wait()
            except Rejection:
                kill()
                process.wait()
                raise
            finally:
                self.deadline.watch(None)
        self.deadline.check()
        return process.returncode, output
