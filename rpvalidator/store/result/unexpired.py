"""The point that holds the SLURM assertions. It has no row in `points`."""

ASSERTING_POINT = 0
