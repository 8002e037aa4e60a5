"""Fetching with the rsync program, without a shell, and reading what the program prints."""

import os
import re
import shutil
import signal
import subprocess
import sys
from array import array
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryFile

from rpvalidator.fetch import local_tree
from rpvalidator.fetch.address_policy import Network, proxy_failure
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped, Target
from rpvalidator.fetch.local_tree import read_file, store_directory
from rpvalidator.model import uri
from rpvalidator.model.errors import StoreError, own_disk
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import directory_name
from rpvalidator.model.rules import Rule

_DIE_WITH_PARENT = Path(__file__).with_name("die_with_parent.py")
_OPTIONS = (
    "--times",
    "--modify-window=-1",  # a manifest can be reissued within a second at the same size
    "--chmod=D755,F644",
    "--no-motd",
    "-ii",  # itemising twice lists what has not changed too
    "--info=skip1",
    "--out-format=%i %l %n",
)
_ONLY_MANIFESTS = ("--include=*/", "--include=*.mft", "--exclude=*")

# Exit values, from rsync(1).
_SUCCEEDED = (0, 24)  # 24: files vanished, as they do in a live repository
_SOME_LEFT_OUT = 23  # the transfer ran to its end
_REFUSED = 5
_NOT_CONNECTED = (10, 35)
_TIMED_OUT = 30

_TOO_MUCH = (Rule.LIMIT_DOWNLOAD_SIZE, Rule.LIMIT_OBJECTS)
_LARGEST_PROBE = 32_000_000  # bytes
_BEFORE_THE_PROXY = re.compile(r"proxy|getaddrinfo|failed to connect|waiting for daemon")

_LONGEST_LINE = 32 * 1024  # a path of 4,096 bytes, each escaped as five
_LISTED = re.compile(rb"[>c.]([fd])[^0-9]{7,10} ([0-9]{1,20}) (.+)")
_ESCAPE = re.compile(rb"\\#([0-3][0-7]{2})")
_ERROR = re.compile(r"rsync:|@?ERROR|\[\w+\] io timeout")
_REMARKS = ("*deleting", "cannot delete", "IO error encountered", "file has vanished")
_UNREADABLE = re.compile(
    r"rsync: (\[sender\] )?(send_files failed|opendir|readdir|(read)?link_stat|read errors)"
)
_SKIPPED = {
    Rule.RSYNC_SPECIAL_FILES: re.compile(r'skipping non-regular file "(.*)"'),
    Rule.LIMIT_OBJECT_SIZE: re.compile(r"(.*) is over max-size"),
}


def find_rsync() -> str | None:
    """None unless the program knows our options. The one that comes with macOS does not."""
    if program := shutil.which("rsync"):
        with suppress(OSError, subprocess.SubprocessError):
            trial = [program, *_OPTIONS, "--contimeout=1", "--help"]
            subprocess.run(trial, input=b"", capture_output=True, check=True, timeout=30)
            return program
    return None


@dataclass(frozen=True, slots=True)
class Rsync:
    program: str
    network: Network
    deadline: Deadline
    root: Path  # rsync transfers only what differs from the copy it keeps here
    check_room: Callable[[int], None]  # for so many new bytes

    def fetch_module(
        self, module: str, target: Target, seed: Callable[[Path], None] | None = None
    ) -> None:
        """`seed` adds to a new copy those files on its manifests that we have (RFC 9589 2.2).

        A directory within a module is fetched without the directories below it.
        """
        scope = ["--recursive", "--delete"] + ["--exclude=*/"] * (uri.module(module) != module)
        copy = self.root / directory_name(module)
        limits = self.network.limits
        try:
            if seed and local_tree.has_only_manifests(copy):
                self._transfer(module, copy, *scope, *_ONLY_MANIFESTS)
                seed(copy)
            skipped = self._transfer(module, copy, *scope)
            if skipped.notes():  # rsync keeps the earlier copy of what it leaves out
                _check_size(*local_tree.measure(copy), limits)
            store_directory(module, copy, target, limits, self.deadline, skipped)
        except StoreError:
            local_tree.remove(copy)  # to leave room for the others
            raise
        except Rejection as rejection:
            # A partial copy speeds up the next transfer. Keep it unless it is over a limit.
            entries, size = local_tree.measure(copy)
            is_too_large = entries > limits.objects or size > limits.download_bytes
            if is_too_large or rejection.rule in _TOO_MUCH:
                local_tree.remove(copy)
            raise

    def fetch_file(self, location: str, owner: str) -> bytes:
        """`owner` keeps apart two trust anchors that name the same file."""
        copy = self.root / directory_name(f"{location} {owner}")
        local_tree.remove(copy)
        try:
            if any(each in location for each in "*?["):
                raise Rejection(Rule.FETCH_ABSENT, "rsync would take the name for a pattern")
            for reason, _ in self._transfer(location, copy).notes():
                raise Rejection(Rule(reason.code), location)
            return read_file(copy / uri.split_file(location)[1], self.network.limits.object_bytes)
        finally:
            local_tree.remove(copy)

    def _transfer(self, location: str, copy: Path, *options: str) -> Skipped:
        with own_disk("write", self.root):
            copy.mkdir(parents=True, exist_ok=True)
        host = uri.host(location)
        is_proxied = any(map(os.environ.get, ("RSYNC_PROXY", "RSYNC_CONNECT_PROG")))
        transfer = partial(self._transfer_from, location, copy, options)
        addresses = self.network.addresses(host, is_proxied)
        return self.network.at_any(host, addresses, self.deadline, transfer)

    def _transfer_from(
        self, location: str, copy: Path, options: tuple[str, ...], address: str, seconds: int
    ) -> Skipped:
        limits = self.network.limits
        host, port = f"[{address}]" if ":" in address else address, uri.origin(location)[2]
        status, output = self._run(
            *_OPTIONS,
            *options,
            f"--contimeout={seconds}",
            f"--timeout={limits.silence_seconds}",
            f"--max-size={limits.object_bytes}",
            "--",
            f"rsync://{host}:{port}/{location.split('/', 3)[3]}",
            f"{copy.absolute()}/",
        )
        if status in _SUCCEEDED:
            return output.skipped
        cause = output.cause(finished=status == _SOME_LEFT_OUT)
        if status in _NOT_CONNECTED:
            raise _not_connected(cause)
        if status not in (_REFUSED, _TIMED_OUT):
            # Our disk may be full. rsync deleted the file that did not fit, so try that size.
            _check_writing(copy, min(limits.object_bytes, _LARGEST_PROBE))
        if status == _SOME_LEFT_OUT and output.files:
            # Manifests decide whether anything is missing. rsync stops deleting at the first
            # error, and with --ignore-errors it would empty each directory that it cannot list.
            local_tree.prune(copy, output.may_exist(self.deadline.check))
            output.skipped.explain(Rule.FETCH_ABSENT, cause)
            return output.skipped
        rule = Rule.FETCH_TIMEOUT if status == _TIMED_OUT else Rule.RSYNC_FAILED
        raise Rejection(rule, f"{cause} (exit {status})")

    def _run(self, *arguments: str) -> tuple[int, "_Output"]:
        output = _Output(self.network.limits)
        self.deadline.check()
        with subprocess.Popen(
            [sys.executable, "-I", "-S", str(_DIE_WITH_PARENT), self.program, *arguments],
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
                while line := process.stdout.readline(_LONGEST_LINE):
                    output.parse_line(line.removesuffix(b"\n"))
                    if line.startswith(b">"):
                        self.check_room(output.new_bytes)
                process.wait()
            except (Rejection, StoreError):
                kill()
                raise
            finally:
                self.deadline.watch(None)
        self.deadline.check()
        return process.returncode, output


def _check_writing(directory: Path, size: int) -> None:
    """Writes `size` bytes. That also detects a quota, no free inodes or a read-only mount."""
    noise = os.urandom(min(size, 1 << 18))  # a file system may compress zeros to nothing
    with own_disk("write", directory), TemporaryFile(dir=directory) as file:
        while file.tell() < size:
            file.write(noise)


def _not_connected(cause: str) -> Rejection:
    """rsync's words about a proxy are not passed on, because they can give its address."""
    if not (os.environ.get("RSYNC_PROXY") and _BEFORE_THE_PROXY.search(cause)):
        return Rejection(Rule.FETCH_UNREACHABLE, cause)
    return proxy_failure("RSYNC_PROXY", re.search(r"proxy -- HTTP\S* ([0-9]{3})", cause))


def _check_size(entries: int, size: int, limits: Limits) -> None:
    if size > limits.download_bytes:
        raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {limits.download_bytes} bytes")
    if entries > limits.objects:
        raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {limits.objects}")


class _Output:
    """What rsync prints during one transfer: files listed, files skipped and errors.

    The server can make rsync print any line, so a line is trusted only about that server's module.
    """

    def __init__(self, limits: Limits) -> None:
        self.skipped = Skipped()
        self.files = 0  # transferred, or already up to date
        self.new_bytes = 0  # of the files transferred
        self._limits = limits
        self._bytes = 0
        self._messages = 0
        self._paths = array("q")  # hashes, since a path can be 500 times as long as its hash
        self._parents = array("q")
        self._first_error = self._first_unreadable = self._first_message = ""

    def cause(self, *, finished: bool) -> str:
        """An unreadable file explains why a transfer left something out, not why it broke off."""
        unreadable = self._first_unreadable if finished else ""
        cause = unreadable or self._first_error or self._first_message
        return cause if len(cause) < 300 else f"{cause[:150]}...{cause[-150:]}"  # the end says why

    def parse_line(self, line: bytes) -> None:
        if listed := _LISTED.fullmatch(line):
            self._parse_entry(listed[3], int(listed[2]))
            self.files += listed[1] == b"f"
            self.new_bytes += int(listed[2]) if line.startswith(b">") else 0
            return
        self._messages += 1
        if self._messages > 2 * self._limits.objects + 100:  # a deletion and an error for each
            raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {self._limits.objects}")
        self._parse_message(line.decode(errors="replace").strip())

    def may_exist(self, check_time: Callable[[], None]) -> Callable[[bytes, bytes], bool]:
        """A test of whether the server listed a file, or may have been unable to list it.

        A directory that the server cannot read is listed as an empty directory.
        """
        paths, parents = set(self._paths), set(self._parents)

        @lru_cache(maxsize=4096)  # a walk is within at most 2,048 directories at once
        def is_hidden(directory: bytes) -> bool:
            while directory and hash(directory) not in paths:
                directory = directory.rpartition(b"/")[0]
            return hash(directory) not in parents

        def check(directory: bytes, name: bytes) -> bool:
            check_time()
            return hash(directory + name) in paths or is_hidden(directory.removesuffix(b"/"))

        return check

    def _parse_entry(self, escaped: bytes, size: int) -> None:
        path = _ESCAPE.sub(lambda octal: bytes([int(octal[1], 8)]), escaped).removesuffix(b"/")
        self._paths.append(hash(path))
        self._parents.append(hash(path.rpartition(b"/")[0]))
        self._bytes += size
        _check_size(len(self._paths), self._bytes, self._limits)

    def _parse_message(self, message: str) -> None:
        if message.startswith(_REMARKS):
            return
        for rule, pattern in _SKIPPED.items():
            if match := pattern.fullmatch(message):
                self.skipped.add(rule, match[1])
                return
        if _UNREADABLE.match(message):
            self._first_unreadable = self._first_unreadable or message
        elif _ERROR.match(message):
            self._first_error = self._first_error or message
        else:
            self._first_message = self._first_message or message
