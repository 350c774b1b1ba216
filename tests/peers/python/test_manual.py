"""The examples of docs/python.md and docs/porting.md, as written."""

import doctest
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from dio8255 import Client
from pytest_dio8255 import Mock

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs/python.md").read_text()
PORTING = (ROOT / "docs/porting.md").read_text()


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL))


def test_the_sessions_are_true(dio8255_mock):
    session = doctest.DocTestParser().get_doctest(blocks(MANUAL, "pycon"), {}, "python.md", None, 0)
    result = doctest.DocTestRunner().run(session)
    assert result.failed == 0 and result.attempted > 10


def test_the_tests_pass(pytester):
    (pytester.path / "examples").symlink_to(ROOT / "examples")
    pytester.makepyfile(blocks(MANUAL, "python"))
    pytester.runpytest_subprocess().assert_outcomes(passed=2)


def test_every_method_is_in_the_manual():
    public = [name for kind in [Client, Mock] for name in vars(kind) if name[0] != "_"]
    assert [name for name in public if not re.search(rf"`{name}[`(]", MANUAL)] == []


def test_the_c_session_is_true(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    lines = blocks(PORTING, "console").splitlines()
    script = ["trap 'kill ${daemon-} 2>/dev/null || :' EXIT", "export TMPDIR=$PWD"]
    script += [line[2:] for line in lines if line.startswith("$ ")]
    said = subprocess.check_output(["sh", "-euc", "\n".join(script)], cwd=tmp_path, text=True)
    assert said.splitlines() == [line for line in lines if not line.startswith("$ ")] != []


ROWS = re.findall(r"^\| `(.+)` \| `dio8255 (.+)` \| `(plant\..+)` \|$", PORTING, re.MULTILINE)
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
    "outb(1, base); usleep(50000); outb(0, base)": "0.A0=1 0.A0=0",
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
    plant = dio8255_mock.client
    if theirs not in WORDS:
        plant.mode(0x82, chip="0")
        plant.mode(0x8B, chip="1")
        plant.set({"A": 0, "C": 0, "1.A": 0})
        dio8255_mock.drive(B=0x52)
    dio8255_mock.history(clear=True)

    result = eval(python) if in_python else dio8255_mock.run(*shlex.split(command))

    if theirs in WORDS:
        assert plant.mode()[0]["word"] == WORDS[theirs]
        return
    moves = " ".join(f"{change.name}={change.value}" for change in dio8255_mock.history())
    assert moves == MOVES.get(theirs, "") and result is not False
    if theirs in READINGS:
        read = result.values() if in_python else [int(n, 0) for n in re.findall("=(.+)", result)]
        assert list(read) == READINGS[theirs]
    elif theirs in ANSWERS:
        assert ANSWERS[theirs] in str(result)
