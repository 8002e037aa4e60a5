"""The benchmarks take too long for CI. These are the parts that reach into the product."""

import importlib
import pkgutil
from contextlib import closing

import benchmarks
from benchmarks import history, vrp_table
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.runs import last_run
from tests.support.lab import read_result


def test_each_benchmark_can_be_imported():
    names = [each.name for each in pkgutil.iter_modules(benchmarks.__path__)]
    modules = {name: importlib.import_module(f"benchmarks.{name}") for name in names}
    runnable = {name for name, module in modules.items() if hasattr(module, "main")}
    assert runnable >= {"answers", "bgpsec", "disk", "history", "routes", "rtr", "serve", "sync"}


def test_an_invented_table_and_its_history_can_be_read(tmp_path):
    first, added = vrp_table.invented_vrps(20), vrp_table.invented_vrps(5)
    vrp_table.publish(tmp_path, first)
    vrp_table.publish(tmp_path, added)
    assert read_result(tmp_path).vrps == {*first, *added}

    with closing(connect(tmp_path / DATABASE_NAME, "mode=rw")) as connection:
        history.write_month(connection, 10)
        history.time_bookkeeping(connection, times=1)
        assert last_run(connection).id == 10
