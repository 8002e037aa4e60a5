import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.checks import attempt

if __name__ == "__main__":
    number, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    with ProcessPoolExecutor() as pool:
        total = sum(pool.map(attempt, range(first, first + number)), Counter())
    print(f"{number} seeds:", ", ".join(f"{count:,} {name}" for name, count in total.items()))
    sys.exit(bool(total["failures"]))
