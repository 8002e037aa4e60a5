"""The manual's table of Routinator's keys. `python -m tests.support.routinator_keys` prints it."""

from rpvalidator.cli.routinator_config import COUNTERPARTS


def table():
    keys = {}
    for key, counterpart in COUNTERPARTS.items():
        keys.setdefault(counterpart, []).append(f"`{key}`")
    rows = (
        f"| {', '.join(theirs)} | {f'`{ours}`' if ours else 'None'} | {note} |\n"
        for (ours, note), theirs in keys.items()
    )
    return "| Routinator's key | Ours | Note |\n|---|---|---|\n" + "".join(rows)


if __name__ == "__main__":
    print(table(), end="")
