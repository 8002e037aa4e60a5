"""Simulated time. Threads are real, but only one runs at a time, and only when its moment comes."""

import heapq
import threading
from itertools import count

from rpvalidator.sync.events import SystemClock


class Timeline:
    def __init__(self, start):
        self.now = float(start)  # the true time
        self.clock_error = 0
        self.is_held = False  # while the engine has the writer, which a thread would block on
        self._events, self._order = [], count()
        self._main = threading.Semaphore(0)
        self._current = None
        self.clock = SystemClock(lambda: self.now + self.clock_error, lambda: self.now, self._wait)

    def at(self, instant, action):
        heapq.heappush(self._events, (instant, next(self._order), action))

    def after(self, seconds, action):
        self.at(self.now + seconds, action)

    def run_until(self, end, interrupted=lambda: False):
        while not interrupted():
            if not self._events or self._events[0][0] > end:
                self.now = max(self.now, end)
                return
            instant, _, action = heapq.heappop(self._events)
            self.now = max(self.now, instant)
            action()

    def pass_time(self, seconds):
        """Fetches go on meanwhile, unless the engine has the writer."""
        if self.is_held:
            self.now += seconds
        else:
            self.run_until(self.now + seconds)

    def _wait(self, calls, seconds):
        end = self.now + max(seconds, 0.001)
        if not self.is_held:
            self.run_until(end, lambda: not calls.empty())
        elif calls.empty():
            self.now = end
        return None if calls.empty() else calls.get()

    def thread(self, target, args, daemon):
        """In place of `threading.Thread`."""
        return _Thread(self, lambda: target(*args))

    def sleep(self, seconds, deadline):
        """In one of those threads. It ends early if the fetch is broken off."""
        thread = self._current
        thread.wake_after(seconds)
        deadline.watch(lambda: thread.wake_after(0))
        thread.pause()
        deadline.watch(None)
        deadline.check()

    def lock(self):
        """In place of `threading.Lock`, where its holder may sleep."""
        return _Lock(self)


class _Lock:
    def __init__(self, timeline):
        self._timeline, self._is_taken = timeline, False

    def __enter__(self):
        thread = self._timeline._current
        while self._is_taken:
            thread.wake_after(1)
            thread.pause()
        self._is_taken = True

    def __exit__(self, *exception):
        self._is_taken = False


class _Thread:
    def __init__(self, timeline, work):
        self.turn = threading.Semaphore(0)
        self._timeline, self._work = timeline, work
        self._wakes = 0
        self._has_started = self._has_ended = False

    def start(self):
        self.wake_after(0)

    def join(self, timeout):
        while not self._has_ended:
            self._resume(self._wakes)

    def pause(self):
        self._timeline._main.release()
        self.turn.acquire()

    def wake_after(self, seconds):
        wakes = self._wakes
        self._timeline.after(seconds, lambda: self._resume(wakes))

    def _resume(self, wakes):
        if wakes != self._wakes or self._has_ended:  # it was woken earlier
            return
        self._wakes += 1
        self._timeline._current = self
        if self._has_started:
            self.turn.release()
        else:
            self._has_started = True
            threading.Thread(target=self._run, daemon=True).start()
        self._timeline._main.acquire()

    def _run(self):
        try:
            self._work()
        finally:
            self._has_ended = True
            self._timeline._main.release()
