"""Tells the receivers of `serve` when the health changes, with or without a publication.

One thread looks at the health, and each receiver has a thread that sends. So a slow receiver holds
up nothing, and misses no incident.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from rpvalidator.listening import log
from rpvalidator.model.errors import Error
from rpvalidator.model.times import MINUTE
from rpvalidator.monitoring.notifications import (
    HealthChange,
    Look,
    Outbox,
    Receivers,
    holding_outbox,
    look_at,
)
from rpvalidator.web.running_server import RunningServer

_PAUSE = 1.0  # seconds; a killed child is not replaced sooner


@contextmanager
def notifying(state: RunningServer, receivers: Receivers) -> Iterator[None]:
    notifier = _Notifier(state)
    if receivers:
        logging.getLogger("urllib3").setLevel(logging.CRITICAL)  # its warnings name the URL
        Thread(target=notifier.keep_looking, daemon=True).start()
    for receiver in receivers.items():
        Thread(target=notifier.keep_sending, args=receiver, daemon=True).start()
    try:
        yield
    finally:
        notifier.stop.set()


class _Notifier:
    def __init__(self, state: RunningServer) -> None:
        self.stop = Event()
        self._state = state
        self._outboxes: list[Outbox] = []

    def keep_looking(self) -> None:
        while not self.stop.wait(_PAUSE):
            try:
                look = self._look()
            except Exception as error:  # such as a damaged row; later looks may work
                log.error("cannot judge the health for the notifications: %r", error)
                self.stop.wait(MINUTE)
            else:
                for outbox in self._outboxes:
                    outbox.note(look)

    def _look(self) -> Look:
        child = self._state.sync_process
        is_starting = child and not child.outcomes.total()
        look = self._settled_look()
        if is_starting:  # a first sync is no incident, and a restart alone mends none
            of_the_result = look.incidents if look.sees_all else []
            return look._replace(incidents=of_the_result, sees_all=False)
        return look

    def _settled_look(self) -> Look:
        """The routers' table follows the result a moment later, which looks like a problem."""
        state, seen = self._state, None
        while True:
            look = look_at(state.result(), state.health)
            codes = {each.code for each in look.health.problems}
            if look.health.is_fit or codes == seen or self.stop.is_set():
                return look
            seen, caught_up = codes, time.monotonic() + _PAUSE / 2
            while state.follower.looked_at < caught_up and not self.stop.wait(_PAUSE / 10):
                pass

    def keep_sending(self, name: str, send: Callable[[HealthChange], None]) -> None:
        while not self.stop.is_set():
            try:
                with holding_outbox(self._state.data_dir, name) as outbox:
                    if outbox:
                        self._outboxes.append(outbox)
                        self._send_from(outbox, name, send)
            except Error as error:
                log.error("--%s is told nothing: %s", name, error)
                self.stop.wait(MINUTE)
            self.stop.wait(_PAUSE)

    def _send_from(self, outbox: Outbox, name: str, send: Callable[[HealthChange], None]) -> None:
        pause, last_failure = _PAUSE, None
        while not self.stop.wait(pause):
            try:
                outbox.deliver(send)
            except Error as error:
                if str(error) != last_failure:
                    log.warning("--%s gets its message later, because %s", name, error)
                pause, last_failure = min(2 * pause, MINUTE), str(error)
            else:
                pause, last_failure = _PAUSE, None
