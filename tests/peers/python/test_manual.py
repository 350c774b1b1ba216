"""The examples of the pages on programming and the bridges, as written, and the man pages."""

import doctest
import re
import shlex
import socket
import subprocess
from pathlib import Path

import pytest
from dio8255 import Client
from pytest_dio8255 import Mock

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs/programming.md").read_text()


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL))


def test_the_sessions_are_true(dio8255_mock):
    session = doctest.DocTestParser().get_doctest(blocks(MANUAL, "pycon"), {}, "manual", None, 0)
    result = doctest.DocTestRunner().run(session)
    assert result.failed == 0 and result.attempted > 10


def test_the_tests_pass(pytester):
    (pytester.path / "examples").symlink_to(ROOT / "examples")
    pytester.makepyfile(blocks(MANUAL, "python"))
    pytester.runpytest_subprocess().assert_outcomes(passed=2)


def test_every_method_has_a_docstring():
    public = [getattr(kind, name) for kind in [Client, Mock] for name in dir(kind) if name[0] != "_"]
    assert public and [method for method in public if not method.__doc__] == []


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("man5/dio8255-config.5", ["RULES", "dead_time", "[line.heater]"]),
        ("man5/dio8255-files.5", ["THE STATE FILE", "totals.json"]),
        ("man7/dio8255-limits.7", ["THE SOCKET", "16,384"]),
    ],
)
def test_a_page_becomes_a_man_page(tmp_path, page, words):
    subprocess.run([ROOT / "packaging/man-pages", tmp_path], check=True)
    man = ["man", "--warnings", "--no-hyphenation", "--no-justification", "-l", tmp_path / page]
    shown = subprocess.run(man, capture_output=True, text=True, check=True)
    assert shown.stderr == ""
    assert [word for word in words if word not in shown.stdout] == []
    assert "](" not in shown.stdout and ".md" not in shown.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def broker(tmp_path):
    """The port of a private mosquitto."""
    port, settings = free_port(), tmp_path / "mosquitto.conf"
    settings.write_text(f"user root\nlistener {port} 127.0.0.1\nallow_anonymous true\n")
    with subprocess.Popen(["mosquitto", "-c", settings], stderr=subprocess.PIPE) as mosquitto:
        assert any(b" running" in line for line in mosquitto.stderr)
        yield port
        mosquitto.terminate()


ONLINE = "mosquitto_sub -t 'dio8255/+/availability' -W 30 -C 1"
LISTENING = "timeout 30 sh -c 'until socat -u /dev/null TCP:127.0.0.1:1502; do sleep 0.1; done'"


@pytest.mark.parametrize(
    ("page", "heading", "ready", "line"),
    [
        ("programming.md", "The socket", "", "relay1"),
        ("modbus.md", "Quick start", LISTENING, "relay1"),
        ("mqtt.md", "Quick start", ONLINE, "relay1"),
        ("mqtt.md", "Alarm inputs", ONLINE, "back_door"),
    ],
)
def test_a_script_works_on_the_mock(tmp_path, broker, page, heading, ready, line):
    """The script runs on ports of its own, and waits for its bridge instead of sleeping."""
    section = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    script = blocks(section, "sh").replace("sleep 1", ready)
    check = f"dio8255 --json wait {line}=on --timeout 30s >outcome"
    script = script.replace("\nkill ", f"\n{check}\nkill ")
    script = re.sub(r"localhost(:1883)?", f"127.0.0.1:{broker}", script)
    script = re.sub(r"mosquitto_[ps]ub", rf"\g<0> -h 127.0.0.1 -p {broker}", script)
    script = script.replace("1502", str(free_port())) if page == "modbus.md" else script
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    subprocess.run(["sh", "-uc", f"export TMPDIR=$PWD\n{script}wait"], cwd=tmp_path, check=True)
    assert f'"{line}":true' in (tmp_path / "outcome").read_text()


ROWS = re.findall(r"^\| `(.+)` \| `dio8255 (.+)` \| `(daemon\..+)` \|$", MANUAL, re.MULTILINE)
TWO_CHIPS = 'card.rack = { model = "cio-dio48", base = 0x300 }'

# What each foreign call does, by the datasheet and its own library's header. The control word of
# the first chip, after a call on a card that is all inputs:
WORDS = {
    "outb(0x82, base + 3)": 0x82,
    "comedi_dio_config(it, 0, 0, COMEDI_OUTPUT)": 0x8B,
    "cbDConfigPort(0, FIRSTPORTCL, DIGITALOUT)": 0x9A,
    "ulDConfigPort(h, FIRSTPORTB, DD_OUTPUT)": 0x99,
}
# The pins that move, from all outputs low:
MOVES = {
    "outb(0x0f, base)": "0.A0=1 0.A1=1 0.A2=1 0.A3=1",
    "outb(0x0f, base + 4)": "1.A0=1 1.A1=1 1.A2=1 1.A3=1",
    r"outb(inb(base) \| 0x08, base)": "0.A3=1",
    "outb(inb(base) ^ 0x08, base)": "0.A3=1",
    "outb(0x07, base + 3)": "0.C3=1",
    "while (!(inb(base + 1) & 0x02));": "",
    "outb(old ^ 1, base); usleep(50000); outb(old, base)": "0.A0=1 0.A0=0",
    "comedi_dio_write(it, 0, 18, 1)": "0.C2=1",
    "bits = 0x50; comedi_dio_bitfield2(it, 0, 0xf0, &bits, 0)": "0.A4=1 0.A6=1",
    "cbDOut(0, FIRSTPORTA, 0x0f)": "0.A0=1 0.A1=1 0.A2=1 0.A3=1",
    "cbDOut(0, FIRSTPORTCH, 5)": "0.C4=1 0.C6=1",
    "cbDBitOut(0, FIRSTPORTA, 24, 1)": "1.A0=1",
    "ulDOut(h, FIRSTPORTA, 0x0f)": "0.A0=1 0.A1=1 0.A2=1 0.A3=1",
    "ulDBitOut(h, FIRSTPORTA, 3, 1)": "0.A3=1",
    "ulDOutArray(h, FIRSTPORTCL, FIRSTPORTCH, data)": "0.C0=1 0.C5=1",
}
# What is read, with port B at 0x52:
READINGS = {
    "inb(base + 1)": [0x52],
    "comedi_dio_read(it, 0, 9, &bit)": [1],
    "comedi_dio_bitfield2(it, 0, 0, &bits, 0)": [0, 0x52, 0],
    "cbDIn(0, FIRSTPORTB, &value)": [0x52],
    "cbDBitIn(0, FIRSTPORTA, 9, &bit)": [1],
    "ulDIn(h, FIRSTPORTB, &data)": [0x52],
    "ulDBitIn(h, FIRSTPORTB, 1, &bit)": [1],
    "ulDInArray(h, FIRSTPORTA, FIRSTPORTB, data)": [0, 0x52],
}
ANSWERS = {"comedi_get_board_name(it)": "cio-dio48", "comedi_dio_get_config(it, 0, 0, &dir)": "out"}


def test_every_row_of_the_porting_tables_is_checked():
    assert sorted(row[0] for row in ROWS) == sorted([*WORDS, *MOVES, *READINGS, *ANSWERS])


@pytest.mark.dio8255(text=TWO_CHIPS)
@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize(("theirs", "command", "python"), ROWS)
def test_our_call_does_what_theirs_does(dio8255_mock, theirs, command, python, in_python):
    daemon = dio8255_mock.client
    if theirs not in WORDS:
        daemon.mode(0x82, chip="0")
        daemon.mode(0x8B, chip="1")
        daemon.set({"A": 0, "C": 0, "1.A": 0})
        dio8255_mock.drive(B=0x52)
    dio8255_mock.history(clear=True)

    result = eval(python) if in_python else dio8255_mock.run(*shlex.split(command))

    if theirs in WORDS:
        assert daemon.mode()[0]["word"] == WORDS[theirs]
        return
    moves = " ".join(f"{change.name}={change.value}" for change in dio8255_mock.history())
    assert moves == MOVES.get(theirs, "") and result is not False
    if theirs in READINGS:
        read = result.values() if in_python else [int(n, 0) for n in re.findall("=(.+)", result)]
        assert list(read) == READINGS[theirs]
    elif theirs in ANSWERS:
        assert ANSWERS[theirs] in str(result)
