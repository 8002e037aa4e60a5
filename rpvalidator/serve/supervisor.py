"""Keeps a sync running in a child process, so that a failing sync cannot stop a listener.

A child that dies or hangs is replaced. It hangs if the engine's loop gives no beat.
"""

import asyncio
import os
import signal
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress

from rpvalidator.listening import log
from rpvalidator.model.errors import BusyError, Error, NotPublishedError
from rpvalidator.model.times import MINUTE, format_duration
from rpvalidator.serve.settings import ServeSettings
from rpvalidator.store.locks import serving
from rpvalidator.sync.processes import child_environment
from rpvalidator.sync.server_requests import open_requests

_LONGEST_PAUSE = MINUTE
_SECONDS_TO_EXIT = 5
_LONGEST_SILENCE = 30 * MINUTE  # as in the systemd units; one step, such as a publication, is long
_LOOK_FOR_QUESTIONS = 0.25  # seconds


class SyncProcess:
    def __init__(self, settings: ServeSettings) -> None:
        self.outcomes: Counter[str] = Counter()
        self.failure: str | None = None  # why the last attempt failed, if it did
        self.failed_at = 0
        self._data_dir, interval = settings.data_dir, settings.interval
        self._arguments = [*(settings.sync_arguments or ())]
        self._arguments += [f"--interval={interval}"] if interval else []
        self._until_published = ["--reconfigure"] if settings.reconfigure else []
        self._longest_pause = min(interval or _LONGEST_PAUSE, _LONGEST_PAUSE)
        self._sync_requested = asyncio.Event()
        self._process: Process | None = None

    def sync_now(self) -> None:
        """Have the settings read again, and every repository polled."""
        self._sync_requested.set()
        if self._process and self._process.stdin and not self._process.stdin.is_closing():
            self._process.stdin.write(b"reload\n")

    async def run(self) -> None:
        while True:
            try:
                with serving(self._data_dir):
                    await self._keep_syncing()
            except BusyError as error:
                self.outcomes["busy"] += 1
                log.warning("%s", error)
            except Error as error:
                self._note_failure(str(error))
                log.warning("sync failed: %s", error)
            await asyncio.sleep(self._longest_pause)

    async def _keep_syncing(self) -> None:
        pause = 0
        while True:
            self._sync_requested.clear()
            started = time.monotonic()
            status, last_line = await self._sync()
            if status == 0:
                continue
            self._note_failure(last_line or f"exit {status}")
            for question in open_requests(self._data_dir):
                question.answer(NotPublishedError(f"the sync of `serve` failed: {self.failure}"))
            # A killed child is restarted after a second. The pause doubles if that repeats.
            was_killed = status < 0 or status > 128
            pause = 2 * pause if time.monotonic() < started + _LONGEST_PAUSE else 0
            pause = min(pause or 1, self._longest_pause) if was_killed else self._longest_pause
            why = f" ({last_line})" if last_line and not was_killed else ""
            log.warning("sync exited with %d%s; next in %s", status, why, format_duration(pause))
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    while not (self._sync_requested.is_set() or any(open_requests(self._data_dir))):
                        await asyncio.sleep(_LOOK_FOR_QUESTIONS)

    async def _sync(self) -> tuple[int, str]:
        """The exit status and the last line printed."""
        try:
            process = self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "rpvalidator", "sync", "--continuous"),
                *self._arguments,
                *self._until_published,
                stdin=PIPE,  # the child exits when this closes, even if we are killed
                stdout=PIPE,
                stderr=PIPE,
                env=child_environment(),
                start_new_session=True,
                limit=1 << 20,
            )
        except OSError as error:
            return 1, f"cannot start the sync: {error.strerror}"
        last_line = asyncio.create_task(_log_stderr(process))
        try:
            async with asyncio.timeout(_LONGEST_SILENCE) as silence:
                await self._count_outcomes(process, silence)
                return await process.wait(), await last_line
        except TimeoutError:
            why = f"the sync gave no sign of life for {format_duration(_LONGEST_SILENCE)}"
            log.error("%s, and is killed", why)
            _kill(process)
            return -signal.SIGKILL, why
        finally:
            last_line.cancel()
            self._process = None
            await _stop_child(process)

    async def _count_outcomes(self, process: Process, silence: asyncio.Timeout) -> None:
        async for line in _lines(process.stdout):
            silence.reschedule(asyncio.get_running_loop().time() + _LONGEST_SILENCE)
            outcome, _, why = line.partition(" ")
            if outcome == "published":
                self.outcomes[outcome] += 1
                self.failure, self._until_published = None, []
            elif outcome == "failed":
                if self.failure is None:
                    log.warning("sync failed: %s", why)
                self._note_failure(why)
            elif outcome == "busy":
                self.outcomes[outcome] += 1
                log.info("another sync has the data directory; our sync begins after it")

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
        with suppress(ProcessLookupError, PermissionError):  # macOS, if all are zombies
            os.killpg(process.pid, signal.SIGKILL)
