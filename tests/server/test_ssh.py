"""`rtr-relay`, alone and behind a real OpenSSH that is set up as the manual says."""

import getpass
import io
import os
import re
import shlex
import socket
import subprocess
import textwrap
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support import router
from tests.support.lab import PROGRAM
from tests.support.outside import ROOT, accepts, eventually, free_port, program
from tests.support.router import Holdings, read_pdu, reset_query
from tests.support.routers import bird, output_of, running, vrps_in_bird
from tests.support.serving import following

VRP, ADDED = (64496, "192.0.2.0/24", 24), (64497, "2001:db8::/32", 32)


def vrps_in(answer):
    stream, held = io.BytesIO(answer), Holdings(2)
    held.take(list(iter(lambda: read_pdu(stream), None)))
    return held.vrps


def relay(*arguments, **streams):
    command = [*PROGRAM, "rtr-relay", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=60, cwd=ROOT, **streams)


def recipe(language, directory):
    """The manual's block, with the test's account and paths."""
    section = (ROOT / "docs/routers.md").read_text().partition("## Connect over SSH")[2]
    text = textwrap.dedent(re.search(rf"(?s)```{language}\n(.*?) *```", section)[1])
    text = re.sub(r"/etc/\w+/", f"{directory}/", text)
    text = re.sub(r'(?<=User )rpki-rtr|(?<=user ")rpki-rtr', getpass.getuser(), text)
    return text.replace("/usr/local/bin/rpvalidator", shlex.join(PROGRAM))


@contextmanager
def openssh(directory, rtr_port):
    """Yields its port. Like Debian's, the main file includes the recipe, and then offers SFTP."""
    port = free_port()
    for name, kind in (("host_key", "ed25519"), ("rtr_key", "rsa")):  # RFC 8210 requires RSA
        output_of("ssh-keygen", "-q", "-t", kind, "-b", 2048, "-N", "", "-f", directory / name)
    (directory / "rpki-rtr.keys").write_text(
        f'from="127.0.0.1" {(directory / "rtr_key.pub").read_text()}'
    )
    (directory / "known_hosts").write_text(
        f"[127.0.0.1]:{port} {(directory / 'host_key.pub').read_text()}"
    )
    (directory / "recipe").write_text(recipe("sshd", directory).replace(":3323", f":{rtr_port}"))
    (directory / "sshd_config").write_text(
        f"Include {directory}/recipe\nSubsystem sftp internal-sftp\n"
        f"ListenAddress 127.0.0.1:{port}\nHostKey {directory}/host_key\n"
        f"PidFile none\nStrictModes no\nSetEnv HOME={directory} PYTHONPATH={ROOT}\n"
    )
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # which Debian's service would make
    with running("sshd", "-D", "-e", "-f", directory / "sshd_config"):
        eventually(lambda: accepts(port))
        yield port


def test_routers_are_served_over_ssh_and_their_account_can_do_nothing_else(
    lab, tmp_path, documented
):
    def ssh(*arguments):
        command = [program("ssh"), "-F", "none", "-p", port, "-i", tmp_path / "rtr_key"]
        command += ["-oBatchMode=yes", "-oIdentitiesOnly=yes", "-oExitOnForwardFailure=yes"]
        command += [f"-oUserKnownHostsFile={tmp_path}/known_hosts", "127.0.0.1", *arguments]
        return subprocess.run(
            list(map(str, command)), input=reset_query(2), capture_output=True, timeout=60
        )

    lab.anchor.roa(*VRP[:2])
    lab.validate()
    with following(lab) as server, openssh(tmp_path, server.rtr) as port:
        for request in (["-s", "sftp"], ["touch", tmp_path / "ran"]):
            done = ssh(*request)
            assert (done.returncode, vrps_in(done.stdout)) == (0, {VRP})
        assert not (tmp_path / "ran").exists()
        assert b"administratively prohibited" in ssh("-W", f"127.0.0.1:{server.rtr}").stderr
        assert b"forwarding failed" in ssh("-R", f"{free_port()}:127.0.0.1:{server.rtr}").stderr
        assert b"PTY allocation request failed" in ssh("-tt").stderr

        over_ssh = recipe("bird", tmp_path).replace("192.0.2.53 port 22", f"127.0.0.1 port {port}")
        configuration = re.sub(r"remote .*;", over_ssh, documented("bird"))
        with bird(tmp_path, "router id 192.0.2.1;\n" + configuration) as ask:
            eventually(lambda: vrps_in_bird(ask) == {VRP})
            assert "SSHv2" in ask("show protocols all")
            lab.anchor.roa(*ADDED[:2])
            lab.validate()
            eventually(lambda: vrps_in_bird(ask) == {VRP, ADDED})
        eventually(lambda: "rpvalidator_rtr_connections 0.0" in server.get("/metrics").text)


def test_the_relay_finds_the_server_by_its_configuration_and_ends_with_it(lab, tmp_path):
    many = {(64496, f"10.{number // 256}.{number % 256}.0/24", 24) for number in range(8000)}
    lab.anchor.roa(64496, *(prefix for _, prefix, _ in many))  # more than a pipe holds
    lab.validate()
    with following(lab) as server:
        config = tmp_path / "serve.toml"
        config.write_text(f'rtr = ["127.0.0.1:{free_port()}", "0.0.0.0:{server.rtr}"]\n')
        done = relay("--config", config, input=reset_query(2))
        assert (done.returncode, done.stderr, vrps_in(done.stdout)) == (0, b"", many)
        done = relay("--config", config, input=b"")
        assert (done.returncode, done.stderr, done.stdout) == (0, b"", b"")

        streams = {"stdin": PIPE, "stdout": PIPE, "stderr": PIPE, "cwd": ROOT}
        with running(*PROGRAM, "rtr-relay", "--config", config, **streams) as process:
            os.write(process.stdin.fileno(), reset_query(2))
            while read_pdu(process.stdout).type != router.END:
                pass
            server.process.terminate()
            assert process.wait(30) == 1
            assert b"the server ended the session" in process.stderr.read()


@pytest.mark.parametrize("router_stays", [True, False])
def test_a_relay_that_is_turned_away_names_its_address(router_stays):
    streams = {"stdin": PIPE, "stdout": PIPE, "stderr": PIPE, "cwd": ROOT}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        with running(*PROGRAM, "rtr-relay", "--rtr", address, **streams) as process:
            if not router_stays:
                process.stdin.write(reset_query(2))
                process.stdin.close()
            listener.accept()[0].close()
            assert (process.wait(30), process.stdout.read()) == (1, b"")
            assert b"--rtr-allow includes 127.0.0.1\n" in process.stderr.read()


def test_the_relay_says_what_is_wrong_and_only_on_standard_error():
    address = f"127.0.0.1:{free_port()}"
    done = relay("--rtr", address, input=reset_query(2))
    assert (done.returncode, done.stdout) == (1, b"")
    assert f"cannot reach {address} (Connection refused)" in done.stderr.decode()

    keyboard, terminal = os.openpty()
    with open(keyboard), open(terminal):
        done = relay("--rtr", address, stdin=terminal)
    assert (done.returncode, done.stdout, b"not typing" in done.stderr) == (2, b"", True)
