"""Whether the data directory grows under churn. `make bench-disk`."""

from statistics import mean

from benchmarks.churn import steps
from benchmarks.measure import disk_bytes, machine, report
from benchmarks.stage import staged
from benchmarks.world import load_world

STEPS = 50


def main() -> None:
    print(f"Scale 0.1 on {machine()}")
    ratios = []
    with staged(load_world(0.1)) as stage:
        for step, deltas in enumerate([[], *steps(stage.world, STEPS)]):
            stage.publish(deltas)
            stage.run_ours(export=False)
            used, objects = disk_bytes(stage.data_dir), stage.object_bytes
            ratios.append(used / objects)
            if step % 10 == 0 or step == 1:
                print(f"Step {step}: {used / 1e6:.1f} MB, {ratios[-1]:.3f} times the objects")
    print(f"Over the first {STEPS // 2} steps, {mean(ratios[: STEPS // 2]):.3f} times on average")
    print(f"Over the rest, {mean(ratios[STEPS // 2 :]):.3f}")
    report("Disk at its largest, over the objects' size", max(ratios), 2)


if __name__ == "__main__":
    main()
