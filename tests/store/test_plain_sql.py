"""The few statements that are text, and the programs that they spare from SQLAlchemy."""

import re
import sqlite3
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import rpvalidator
from rpvalidator.store.database import Database
from rpvalidator.sync.processes import child_environment
from rpvalidator.sync.workers import worker_pool

PACKAGE = Path(rpvalidator.__file__).parent
COMMAND = (
    "from rpvalidator.cli.main import main\ntry: main()\nexcept SystemExit as end: print(end.code)"
)
API = "import rpvalidator\nwith rpvalidator.open_result(sys.argv[-1]) as it: print(*it.vrps())"


def statements():
    for path in PACKAGE.rglob("*.py"):
        for name in re.findall(r"^(\w+_SQL)\b.*=", path.read_text(), re.MULTILINE):
            module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            yield f"{module}.{name}", getattr(import_module(module), name)


def test_each_statement_fits_the_schema(tmp_path):
    found = dict(statements())
    assert "rpvalidator.store.runs._LAST_RUN_SQL" in found
    with Database(tmp_path / "rpki.sqlite") as database:
        for name, text in found.items():
            try:
                database.driver.execute(f"EXPLAIN {text}").fetchall()
            except sqlite3.ProgrammingError as error:  # it is prepared before values are bound
                assert "binding" in str(error).lower(), name
            except sqlite3.Error as error:
                pytest.fail(f"{name}: {error}")


def output_without_sqlalchemy(program, *arguments):
    """With None in its place, any import of it fails."""
    program = f"import sys\nsys.modules['sqlalchemy'] = None\n{program}"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


@pytest.fixture
def data_dir(lab):
    lab.ca("isp", "10.0.0.0/8").roa(64496, "10.0.0.0/8")
    lab.validate()
    return lab.data_dir


@pytest.mark.parametrize(
    ("program", "arguments", "expected"),
    [
        (COMMAND, "vrps --prefix 10.0.0.0/8", "64496"),
        (COMMAND, "status --check", "1 VRP"),
        (API, "", "64496"),
    ],
    ids=["vrps", "status", "API"],
)
def test_a_quick_answer_needs_no_sqlalchemy(data_dir, program, arguments, expected):
    assert expected in output_without_sqlalchemy(
        program, *arguments.split(), "--data-dir", data_dir
    )


def test_a_worker_needs_no_sqlalchemy(lab, use_workers, tmp_path, monkeypatch):
    (tmp_path / "sqlalchemy.py").write_text("raise ImportError")
    environment = child_environment()
    environment["PYTHONPATH"] = f"{tmp_path}:{environment.get('PYTHONPATH', '')}"
    started = []
    monkeypatch.setattr(worker_pool, "child_environment", lambda: started.append(1) or environment)
    use_workers()
    lab.ca("isp", "10.0.0.0/8").roa(64496, "10.0.0.0/8")
    assert lab.validate().asns == {64496} and started
