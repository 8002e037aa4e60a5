"""Keeps a sync running in a child process, so that a failing sync cannot stop a listener.

A child that dies or hangs is replaced. `sync/heartbeat.py` decides what counts as a sign of life.
"""

import asyncio
import os
import signal
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from rpvalidator.model.times import MINUTE, format_duration
from rpvalidator.server.log import log
from rpvalidator.sync.processes import child_environment

OUTCOMES = ("published", "busy", "failed")

_LONGEST_PAUSE = MINUTE
_SECONDS_TO_EXIT = 5
_LONGEST_SILENCE = 5 * MINUTE
_LOOKS_IN_A_SILENCE = 30


class SyncProcess:
    def __init__(self, arguments: Sequence[str], interval: int | None) -> None:
        self.outcomes: Counter[str] = Counter()
        self.failure: str | None = None  # why the last attempt failed, if it did
        self.failed_at = 0
        self._arguments = [*arguments, *([f"--interval={interval}"] if interval else [])]
        self._longest_pause = min(interval or _LONGEST_PAUSE, _LONGEST_PAUSE)
        self._sync_requested = asyncio.Event()
        self._process: Process | None = None
        self._silent_looks = 0

    def sync_now(self) -> None:
        """Have the settings read again, and every repository polled."""
        self._sync_requested.set()
        if self._process and self._process.stdin and not self._process.stdin.is_closing():
            self._process.stdin.write(b"reload\n")

    async def run(self) -> None:
        pause = 0
        while True:
            self._sync_requested.clear()
            started = time.monotonic()
            status, last_line = await self._sync()
            if status == 0:
                continue
            if status == os.EX_TEMPFAIL:
                self.outcomes["busy"] += 1
            else:
                self._note_failure(last_line or f"exit {status}")
            # A killed child is restarted after a second. The pause doubles if that repeats.
            was_killed = status < 0 or status > 128
            pause = 2 * pause if time.monotonic() < started + _LONGEST_PAUSE else 0
            pause = min(pause or 1, self._longest_pause) if was_killed else self._longest_pause
            why = f" ({last_line})" if last_line and not was_killed else ""
            log.warning("sync exited with %d%s; next in %s", status, why, format_duration(pause))
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._sync_requested.wait()

    async def _sync(self) -> tuple[int, str]:
        """The exit status and the last line printed."""
        try:
            process = self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "rpvalidator", "sync", "--resident"),
                *self._arguments,
                stdin=PIPE,  # the child exits when this closes, even if we are killed
                stdout=PIPE,
                stderr=PIPE,
                env=child_environment(),
                start_new_session=True,
                limit=1 << 20,
            )
        except OSError as error:
            return 1, f"cannot start the sync: {error.strerror}"
        ending = asyncio.create_task(self._follow(process))
        try:
            if await self._ends_without_hanging(ending):
                return ending.result()
            why = f"the sync gave no sign of life for {format_duration(_LONGEST_SILENCE)}"
            log.error("%s, and is killed", why)
            _kill(process)
            return -signal.SIGKILL, why
        finally:
            ending.cancel()
            self._process = None
            await _stop_child(process)

    async def _follow(self, process: Process) -> tuple[int, str]:
        last_line, _ = await asyncio.gather(_log_stderr(process), self._count_outcomes(process))
        return await process.wait(), last_line

    async def _ends_without_hanging(self, ending: asyncio.Task[tuple[int, str]]) -> bool:
        """Looks are counted, not seconds, so that a paused container does not seem to hang."""
        self._silent_looks = 0
        while self._silent_looks < _LOOKS_IN_A_SILENCE and not ending.done():
            self._silent_looks += 1
            await asyncio.wait([ending], timeout=_LONGEST_SILENCE / _LOOKS_IN_A_SILENCE)
        return ending.done()

    async def _count_outcomes(self, process: Process) -> None:
        async for line in _lines(process.stdout):
            self._silent_looks = 0
            outcome, _, why = line.partition(" ")
            if outcome == "published":
                self.outcomes[outcome] += 1
                self.failure = None
            elif outcome == "failed":
                if self.failure is None:
                    log.warning("sync failed: %s", why)
                self._note_failure(why)
            elif outcome == "busy":
                self.outcomes[outcome] += 1
                log.info("another sync has the data directory; our sync resumes after it")

    def _note_failure(self, why: str) -> None:
        self.outcomes["failed"] += 1
        self.failure, self.failed_at = why, int(time.time())


async def _lines(stream: asyncio.StreamReader | None) -> AsyncIterator[str]:
    assert stream
    while not stream.at_eof():
        with suppress(ValueError):  # a line beyond the limit
            if line := (await stream.readline()).strip():
                yield line.decode(errors="replace")


async def _log_stderr(process: Process) -> str:
    text = ""
    async for line in _lines(process.stderr):
        text = line.removeprefix("rpvalidator: ")
        log.info("sync: %s", text)
    return text


async def _stop_child(process: Process) -> None:
    assert process.stdin
    process.stdin.close()
    await _wait_briefly(process)
    _kill(process)
    await _wait_briefly(process)


async def _wait_briefly(process: Process) -> None:
    """Even a killed process stays for as long as its disk does not answer."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_SECONDS_TO_EXIT):
            await process.wait()


def _kill(process: Process) -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
