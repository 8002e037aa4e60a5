"""What others have been told of the health and the exports. Each record is a small JSON file.

The records are not in the database, because a database that is missing, damaged or being written
is among the things to tell of. A record that is lost only causes a repeat.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

TOLD = "told"  # the directory, within the data directory


def read_record(data_dir: Path, name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((data_dir / TOLD / f"{name}.json").read_bytes()))
    return {}


def write_record(data_dir: Path, name: str, record: dict[str, Any]) -> None:
    draft = data_dir / TOLD / f"{name}.part"
    with suppress(OSError):
        draft.parent.mkdir(exist_ok=True)
        draft.write_text(json.dumps(record))
        draft.replace(draft.with_suffix(".json"))
