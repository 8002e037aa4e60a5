import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from rpvalidator.ccr.reader import decode_ccr
from rpvalidator.cli.sync import _ChildReporter
from rpvalidator.export import refreshing
from rpvalidator.export.refreshing import Exports
from rpvalidator.model.errors import Error
from rpvalidator.model.times import MINUTE
from rpvalidator.sync.collector import slots
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from tests.simulation.timeline import Timeline


def test_a_file_that_cannot_be_written_does_not_hold_up_the_others(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    run, routers = lab.validate().summary.run, lab.root / "bird.conf"
    files = [("ccr", lab.root / "gone/a"), ("bird", routers), ("csv", lab.root / "gone/b")]
    exports = Exports(lab.data_dir, files)
    with pytest.raises(Error, match=r"cannot write .*gone/a: .*; cannot write .*gone/b: "):
        exports.write(run)
    assert ("10.0.0.0/8" in routers.read_text(), exports.are_behind(run)) == (True, True)


def test_a_closed_pipe_does_not_hold_up_the_other_files(lab):
    lab.anchor.roa(1, "10.0.0.0/8")
    run, routers = lab.validate().summary.run, lab.root / "bird.conf"
    reader, writer = os.pipe()
    os.close(reader)
    exports = Exports(lab.data_dir, [("csv", Path(f"/dev/fd/{writer}")), ("bird", routers)])
    with open(writer, "wb"), pytest.raises(Error, match=r"cannot write /dev/fd/.*: Broken pipe"):
        exports.write(run)
    assert "10.0.0.0/8" in routers.read_text()


def test_serve_rewrites_a_ccr_for_a_new_manifest_and_else_leaves_it(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    timeline, path, seen = Timeline(lab.clock), lab.root / "ours.ccr", {}
    monkeypatch.setattr(slots, "Thread", timeline.thread)
    monkeypatch.setattr(refreshing, "time", SimpleNamespace(monotonic=lambda: timeline.now))
    reporter = _ChildReporter(Exports(lab.data_dir, [("ccr", path)]), quiet=True)

    class Reissuing(Observer):
        def published(self, summary):
            assert reporter.published(summary) is None
            written = decode_ccr(path.read_bytes())
            seen[written.produced_at] = summary.run.id, written.manifests[0].number
            if timeline.now > lab.clock + 10 * MINUTE and lab.anchor.number == 1:
                lab.wait(1)
                lab.anchor.publish()
                lab.publish()

        def wants_to_stop(self):
            return timeline.now > lab.clock + 25 * MINUTE

    run_engine(
        load_inputs(lab.settings(interval=MINUTE)), Reissuing(), timeline.clock, continuous=True
    )
    assert list(seen.values()) == [(2, 1), (2, 2)]
    assert 10 * MINUTE < max(seen) - lab.clock < 15 * MINUTE
