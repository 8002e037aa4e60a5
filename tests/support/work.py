"""Counting work, so that a test of how it grows needs no clock."""

import sys

_STEPS_AT_ONCE = 10


def work_of(task, connection=None):
    """The lines of Python that `task` runs, and the steps of SQLite on `connection`."""
    lines = steps = 0

    def count_line(frame, event, argument):
        nonlocal lines
        lines += 1
        return count_line

    def count_steps():
        nonlocal steps
        steps += _STEPS_AT_ONCE

    earlier = sys.gettrace()
    if connection:
        connection.set_progress_handler(count_steps, _STEPS_AT_ONCE)
    sys.settrace(count_line)
    try:
        task()
    finally:
        sys.settrace(earlier)
        if connection:
            connection.set_progress_handler(None, 0)
    return lines, steps


def assert_linear(measure, size):
    """`measure` gives counts for an input of some size. Each must rise in equal steps."""
    measure(1)  # whatever is done only once in a process
    for small, middle, large in zip(*(measure(size * times) for times in (1, 2, 3)), strict=True):
        assert large - middle <= 1.05 * (middle - small) + 200, (small, middle, large)
