"""Routinator's `[::]` serves both families. Ours does not, and says so."""

from contextlib import ExitStack
from unittest.mock import MagicMock

from rpvalidator.listening import Endpoint
from rpvalidator.serve import service


def test_the_log_line_says_that_ipv4_needs_a_listener_of_its_own(monkeypatch, caplog):
    def listen(endpoint, option):
        """No test listens beyond loopback."""
        listener = MagicMock()
        listener.__enter__().getsockname.return_value = endpoint
        return listener

    monkeypatch.setattr(service, "listen", listen)
    caplog.set_level("INFO", "rpvalidator")
    service._listen(ExitStack(), (Endpoint("::", 3323), Endpoint("::1", 323)), "--rtr", "RTR on %s")
    assert caplog.messages == [
        "RTR on [::]:3323 (IPv6 only; IPv4 needs --rtr 0.0.0.0:3323)",
        "RTR on [::1]:323",
    ]


def test_the_advice_for_routinator_s_key_says_so(cli, tmp_path):
    (tmp_path / "routinator.conf").write_text('rtr-listen = ["[::]:3323"]')
    refused = cli("settings", "--config", tmp_path / "routinator.conf")
    assert (refused.code, "IPv6 only, so add 0.0.0.0:3323" in refused.err) == (2, True)
