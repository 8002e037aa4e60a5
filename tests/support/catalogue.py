"""Marks a test as the one-defect test of a code. The `lab` fixture checks that it was."""

import pytest

PROVOKED = set()


def provokes(code):
    PROVOKED.add(code)
    return pytest.mark.provokes(code)


def case(code, *values, id=None):
    return pytest.param(code, *values, marks=provokes(code), id=f"{code}-{id}" if id else code)
