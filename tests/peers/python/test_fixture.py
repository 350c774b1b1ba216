"""The plug-in, as a project that has installed it sees it."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import dio8255
import pytest
from dio8255 import Client, Error
from pytest_dio8255 import Mock

PLANT = Path(__file__).parent / "../../bridges/plant.toml"


def one_line(name):
    card = 'card.rack = { model = "pc-dio24", base = 0x210 }'
    return f'{card}\nline.{name} = {{ pin = "A0", direction = "output" }}\n'


def test_the_default_client_and_the_command_reach_the_mock(dio8255_mock):
    subprocess.run(["dio8255", "set", "relay1=on"], check=True)
    with Client() as plant:
        assert plant.info()["daemon"] == dio8255_mock.pid
    assert dio8255_mock.pins("A") == {"A": 0xFE}
    dio8255_mock.stop()
    assert "relay1=on" in dio8255_mock.log()


def test_history_shows_the_set_up_glitch_and_the_time_that_passed(dio8255_mock):
    assert [change.value for change in dio8255_mock.history("relay1", clear=True)] == [True, False]
    dio8255_mock.client.pulse("relay2", seconds=3600, detach=True)
    dio8255_mock.advance(7200)
    on, off = dio8255_mock.history()
    assert (on[1:], off[1:]) == (("A1", 0), ("A1", 1))
    assert 3599 < (off.monotonic_ns - on.monotonic_ns) / 1e9 < 3660
    with pytest.raises(Error, match="relay9"):
        dio8255_mock.history("relay9")


def test_wires_and_faults(dio8255_mock):
    plant = dio8255_mock.client
    dio8255_mock.wire("relay1", "in1", delay=600)
    dio8255_mock.wire("relay1", "in2", invert=True)
    plant.set(relay1=True)
    assert plant.test(in1=False, in2=False)
    dio8255_mock.advance(600)
    assert plant.test(in1=True)
    dio8255_mock.reboot()
    for fault in [dio8255_mock.remove_card, lambda: dio8255_mock.stick("A2", 1)]:
        fault()
        with pytest.raises(Error) as caught:
            plant.set(relay3=True)
        assert caught.value.code == 5
        dio8255_mock.mend()
        plant.reinit()
    plant.set(relay3=True)


def test_the_daemon_can_be_restarted(dio8255_mock):
    for _ in range(3):
        dio8255_mock.client.pulse("relay1", seconds=600, detach=True)
        dio8255_mock.stop()
        assert dio8255_mock.pins("A0") == {"A0": 1}
        dio8255_mock.start()


@pytest.mark.parametrize("mishap", [0, signal.SIGSTOP, signal.SIGKILL])
def test_mocks_keep_apart_and_leave_nothing(mishap):
    with Mock(PLANT) as first, Mock(PLANT) as second, socket.socket(socket.AF_UNIX) as witness:
        first.client.set(lamp=True)
        assert second.client.test(lamp=False)
        witness.connect(str(second.socket))
        # Until the daemon has taken the connection, its death would reset it.
        witness.sendall(b'{"jsonrpc":"2.0","id":1,"method":"info"}\n')
        assert witness.recv(65536).endswith(b"\n")
        os.kill(second.pid, mishap)
        second.close()
        witness.settimeout(30)
        assert witness.recv(1) == b""
    assert not first.directory.exists() and not second.directory.exists()


def test_a_faulty_config_is_named_with_its_line(tmp_path):
    config = tmp_path / "mine.toml"
    config.write_text(one_line("fan").replace("A0", "A9"))
    with pytest.raises(Error, match=r"mine\.toml:2") as caught:
        Mock(config)
    assert caught.value.code == 2


def test_a_missing_program_names_the_cure():
    with pytest.raises(Error, match="--dio8255-program"):
        Mock(program="no-such-program")


def test_the_environment_cannot_lead_a_test_elsewhere(pytester, monkeypatch):
    elsewhere = pytester.mkdir("elsewhere")
    theirs = {"MOCK": "0", "RUN_DIR": elsewhere, "CONFIG": "absent", "CARD": "none", "DETACHED": 1}
    for name, value in theirs.items():
        monkeypatch.setenv(f"DIO8255_{name}", str(value))
    monkeypatch.setenv("TMPDIR", str(pytester.mkdir("long" * 30)))
    pytester.makepyfile("""
        import os, subprocess
        from dio8255 import Client

        def test_within(dio8255_mock, monkeypatch):
            with Client() as plant:
                assert plant.info()["mock"]
            assert [k for k in sorted(os.environ) if k.startswith("DIO8255_")] == [
                "DIO8255_CONFIG", "DIO8255_MOCK", "DIO8255_RUN_DIR"]
            monkeypatch.setenv("DIO8255_MOCK", "0")
            assert '"mock":true' in dio8255_mock.run("--json", "status")

        def test_after():
            assert (os.environ["DIO8255_MOCK"], os.environ["DIO8255_CARD"]) == ("0", "none")
    """)
    pytester.runpytest_subprocess().assert_outcomes(passed=2)
    assert list(elsewhere.iterdir()) == []


def test_a_project_chooses_its_config_and_program(pytester, monkeypatch):
    pytester.makeini("[pytest]\ndio8255_config = ini.toml")
    pytester.makefile(".toml", ini=one_line("from_ini"), **{"sub/near": one_line("from_file")})
    (pytester.path / "program").symlink_to(shutil.which("dio8255"))
    monkeypatch.setenv("PATH", str(pytester.mkdir("empty")))
    tests = """
        import pytest, subprocess

        def test_ini(dio8255_mock):
            assert subprocess.check_output(["dio8255", "get"]) == b"from_ini=off\\n"

        @pytest.mark.dio8255(config="near.toml")
        def test_file(dio8255_mock):
            assert list(dio8255_mock.client.get()) == ["from_file"]

        @pytest.mark.dio8255("near.toml")
        def test_mistyped(dio8255_mock):
            pass

        def test_failing(dio8255_mock):
            dio8255_mock.client.set(from_ini=True)
            dio8255_mock.stop()
            assert False
    """
    pytester.makepyfile(**{"sub/test_it": tests})
    result = pytester.runpytest_subprocess("--strict-markers", "--dio8255-program=./program")
    result.assert_outcomes(passed=2, errors=1, failed=1)
    result.stdout.fnmatch_lines(["*write the marker as*", "*from_ini=on*"])


def test_a_project_may_keep_its_own_copy_of_the_client(pytester):
    shutil.copy(dio8255.__file__, pytester.path / "dio8255.py")
    pytester.makepyfile("""
        import dio8255

        def test_it(dio8255_mock):
            assert dio8255.__file__.endswith("dio8255.py")
            assert dio8255_mock.client.test(relay1=False)
    """)
    pytester.runpytest_subprocess().assert_outcomes(passed=1)
