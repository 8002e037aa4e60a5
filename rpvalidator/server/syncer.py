"""Runs `rpvalidator sync` on an interval. As a child, it can fail in any way and harm nothing."""

import asyncio
import os
import random
import signal
import sys
from asyncio.subprocess import PIPE, STDOUT, Process
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from rpvalidator.fetch import tether
from rpvalidator.model.times import MINUTE, format_duration
from rpvalidator.server.log import log
from rpvalidator.sync.processes import child_environment

OUTCOMES = ("published", "busy", "failed")

_OUTCOME_OF_EXIT = {0: "published", 3: "published", os.EX_TEMPFAIL: "busy"}
_RETRY_WHEN_BUSY = MINUTE
_TIME_TO_TIDY = 5


class Syncer:
    def __init__(self, arguments: Sequence[str], interval: int) -> None:
        self.outcomes: Counter[str] = Counter()
        self.failure: str | None = None  # the last sync's, if it failed
        self._arguments, self._interval = arguments, interval
        self._wanted = asyncio.Event()

    def sync_now(self) -> None:
        """Or, if one is running, as soon as it ends: that one has read the old files."""
        self._wanted.set()

    async def run(self) -> None:
        while True:
            self._wanted.clear()
            status, last_line = await self._sync()
            outcome = _OUTCOME_OF_EXIT.get(status, "failed")
            self.outcomes[outcome] += 1
            self.failure = last_line or f"exit {status}" if outcome == "failed" else None
            pause = min(self._interval, _RETRY_WHEN_BUSY) if outcome == "busy" else self._interval
            if status:
                next_in = format_duration(pause)
                log.warning("sync exited with %d (%s); next in %s", status, last_line, next_in)
            with suppress(TimeoutError):
                # Caches should not all fetch at the same moment (8210bis 10).
                async with asyncio.timeout(pause * random.uniform(0.95, 1.05)):
                    await self._wanted.wait()

    async def _sync(self) -> tuple[int, str]:
        """The exit status and the last line printed."""
        command = [sys.executable, "-P", "-m", "rpvalidator", "sync", *self._arguments]
        try:
            # The tether ends the sync when our end of its input closes, even if we are killed.
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", tether.__file__, *command),
                stdin=PIPE,
                stdout=PIPE,
                stderr=STDOUT,
                env=child_environment(),
                start_new_session=True,
                limit=1 << 20,
            )
        except OSError as error:
            return 1, f"cannot start it: {error.strerror}"
        try:
            last_line = await _relay(process)
            return await process.wait(), last_line
        finally:
            await _end(process)


async def _relay(process: Process) -> str:
    assert process.stdout
    text = ""
    while not process.stdout.at_eof():
        with suppress(ValueError):  # a line beyond the limit
            if line := (await process.stdout.readline()).strip():
                text = line.decode(errors="replace").removeprefix("rpvalidator: ")
                log.info("sync: %s", text)
    return text


async def _end(process: Process) -> None:
    assert process.stdin and process.stdout
    if process.returncode is None:
        with suppress(ProcessLookupError, TimeoutError):
            os.killpg(process.pid, signal.SIGTERM)
            async with asyncio.timeout(_TIME_TO_TIDY):
                await process.stdout.read()
        if not process.stdout.at_eof():
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    process.stdin.close()
    await process.wait()
