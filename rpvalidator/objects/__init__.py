"""Bytes to profile-checked objects, a module for each type.

A decoder checks all that can be known from the file alone and raises `Rejection` otherwise.
Tolerable rules are not raised: the object lists them as `lapses`, and policy decides later.
"""
