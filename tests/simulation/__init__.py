"""A small Internet on a controlled clock, with the real collector and validator in it.

`python -m tests.simulation 1000` runs that many seeds, and `python -m tests.simulation 1 17` runs
seed 17 alone.
"""
