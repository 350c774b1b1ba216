"""A private mock card, with methods that simulate the equipment wired to it."""

from __future__ import annotations

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dio8255 import Client, Error

if TYPE_CHECKING:
    from dio8255 import Setting, Value

# The time limit for any action of the program. Only a failure waits this long.
_TIMEOUT_SECONDS = 60
# A socket's address holds 107 bytes, and what we add to the directory takes up to 50.
_LONGEST_TMPDIR = 50
_PIN = re.compile(r"(?:(?P<card>.+):)?(?:(?P<chip>\d+)\.)?(?P<port>[ABC])(?P<bit>\d)")


class Change(NamedTuple):
    """A pin's new level or a line's new value, at a time on the mock's clock."""

    monotonic_ns: int
    name: str
    value: Value


class Mock:
    """A mock with a directory and a daemon of its own, ready once made. Times are in seconds.

    It runs a copy of the file `config`, or `text`, or else the built-in config. The program always
    gets `--mock` and none of the caller's variables, so it cannot reach a card.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | None = None,
        *,
        text: str | None = None,
        program: str | os.PathLike[str] = "dio8255",
    ) -> None:
        if config is not None and text is not None:
            raise ValueError("give a config file or its text, not both")
        found = shutil.which(program)
        if found is None:
            fix = "put dio8255 on PATH, or name it with --dio8255-program"
            raise Error(4, "io", f"cannot find the program {os.fspath(program)}; {fix}")
        self._program = os.path.abspath(found)
        self._lifeline: socket.socket | None = None
        with ExitStack() as cleanup:
            is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TMPDIR
            made = tempfile.mkdtemp(prefix="dio8255-", dir=None if is_short else "/tmp")
            cleanup.callback(shutil.rmtree, made, ignore_errors=True)
            self.directory = Path(made).resolve()
            self.socket = self.directory / "mock" / "dio8255.sock"
            (self.directory / "bin").mkdir()
            (self.directory / "bin" / "dio8255").symlink_to(self._program)
            self.config = self.directory / "config.toml"
            if config is not None:
                shutil.copyfile(config, self.config)
            elif text is not None:
                self.config.write_text(text, encoding="utf-8")
            else:
                self.config = Path(os.devnull)
            self._source = os.fspath(config or self.config)
            cleanup.callback(self._end_helpers)
            cleanup.callback(self.stop)
            self.start()
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Mock:  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops the daemon, and removes the directory."""
        self._cleanup.close()

    def start(self) -> None:
        """Starts the daemon again after `stop`, and makes a new `client`."""
        self.pid = int(self.run("serve", "--detach"))
        self._lifeline = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._lifeline.connect(os.fspath(self.socket))
        self.client = Client(self.socket)

    def stop(self) -> None:
        """Stops the daemon, which applies the safe states."""
        lifeline, self._lifeline = self._lifeline, None
        if lifeline is None:
            return
        # The daemon is not our child. It has gone when this idle connection ends.
        ended = select.poll()
        ended.register(lifeline, select.POLLIN)
        with lifeline, suppress(ProcessLookupError):
            if not ended.poll(0):
                os.kill(self.pid, signal.SIGTERM)
                os.kill(self.pid, signal.SIGCONT)
                if not ended.poll(_TIMEOUT_SECONDS * 1000):
                    os.kill(self.pid, signal.SIGKILL)
        self.client.close()

    def _end_helpers(self) -> None:
        """Ends supervisors and temporary daemons. One stays while a fault keeps a line on."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while (helper := self._helper()) and time.monotonic() < deadline:
            with suppress(ProcessLookupError):
                os.kill(helper, signal.SIGKILL)
            time.sleep(0.005)

    def _helper(self) -> int | None:
        ours = b"--run-dir=" + bytes(self.directory)
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError):
                program, *arguments = Path("/proc", pid, "cmdline").read_bytes().split(b"\0")
                if program in (b"dio8255-supervisor", b"dio8255-temporary") and ours in arguments:
                    return int(pid)
        return None

    @property
    def environ(self) -> dict[str, str]:
        """This process's environment, changed so that a program run in it goes to this mock."""
        kept = {k: v for k, v in os.environ.items() if not k.startswith("DIO8255_")}
        return kept | {
            "DIO8255_MOCK": "1",
            "DIO8255_RUN_DIR": str(self.directory),
            "DIO8255_CONFIG": str(self.config),
            "PATH": os.pathsep.join([str(self.directory / "bin"), *os.get_exec_path()]),
        }

    def run(self, *arguments: str, stdin: bytes = b"") -> str:
        """Runs the command on this mock and returns its output. Any status but 0 is an `Error`."""
        return self._run(*arguments, stdin=stdin).decode()

    def _run(self, *arguments: str, stdin: bytes = b"") -> bytes:
        ours = ["--mock", "--run-dir", str(self.directory), "--config", str(self.config)]
        done = subprocess.run(
            [self._program, *ours, *arguments],
            input=stdin,
            capture_output=True,
            env={"PATH": os.pathsep.join(os.get_exec_path())},
            timeout=_TIMEOUT_SECONDS,
            check=False,
        )
        if done.returncode != 0:
            said = done.stderr.decode(errors="replace").replace(str(self.config), self._source)
            raise Error(done.returncode, "command", said.strip() or f"exit {done.returncode}")
        return done.stdout

    def log(self) -> str:
        """The daemon's log so far."""
        with suppress(FileNotFoundError):
            return self.socket.with_name("dio8255.log").read_text("utf-8", "replace")
        return ""

    def drive(self, values: Mapping[str, Setting] | None = None, /, **more: Setting) -> None:
        """Drives inputs. A debounced line follows after its debounce time; see `advance`."""
        pairs = {**(values or {}), **more}.items()
        self.run("sim", "drive", *(f"{name}={_typed(value)}" for name, value in pairs))

    def pins(self, *names: str) -> dict[str, Value]:
        """The levels that a voltmeter would show; with no names, those of every port."""
        return dict(json.loads(self.run("--json", "sim", "pins", *names)))

    def advance(self, seconds: float) -> None:
        """Moves the mock's clock on, and fires the timers that fall due."""
        self.run("sim", "advance", _duration(seconds))

    def wire(self, output: str, to: str, *, invert: bool = False, delay: float = 0) -> None:
        """Makes an input's level follow an output's, until that input is driven."""
        options = ["--invert"] * invert + (["--delay", _duration(delay)] if delay else [])
        self.run("sim", "wire", output, to, *options)

    def remove_card(self, *cards: str) -> None:
        """Simulates the removal of cards; with no names, of all of them."""
        self.run("sim", "fault", "absent", *cards)

    def stick(self, pin: str, level: int) -> None:
        """Keeps a pin at one level, whatever is written."""
        self.run("sim", "fault", "stuck", f"{pin}={_typed(level)}")

    def mend(self) -> None:
        """Undoes `remove_card` and `stick`."""
        self.run("sim", "fault", "none")

    def reboot(self) -> None:
        """Resets the chips and invalidates the state file, as a reboot does."""
        self.run("sim", "reboot")

    def feed(self, stream: str, data: bytes) -> None:
        """Strobes bytes in, as the peripheral of an input stream."""
        self.run("sim", "feed", stream, stdin=data)

    def drain(self, stream: str, count: int) -> bytes:
        """Waits for bytes and acknowledges them, as the peripheral of an output stream."""
        return self._run("sim", "drain", stream, "--count", str(count))

    def history(self, *lines: str, clear: bool = False) -> list[Change]:
        """Every pin's changes of level, oldest first, or the changes of value of these lines.

        It starts with the initialization of the card. `clear` erases the history afterwards.
        """
        status = json.loads(self.run("--json", "status")) if lines else {"lines": []}
        known = {line["name"]: line for line in status["lines"] if line["width"] == 1}
        for name in lines:
            if name not in known:
                fix = "call history() with no names for the changes of pins"
                raise Error(2, "name", f"{name!r} is not a line of one pin; {fix}")
        places = ("card", "chip", "port", "bit")
        by_place = {tuple(known[name][key] for key in places): known[name] for name in lines}

        changes = []
        for row in self.run("--json", "sim", "history", *["--clear"] * clear).splitlines():
            entry = json.loads(row)
            when, name, level = entry["monotonic_ns"], entry["pin"], entry["value"]
            if not lines:
                changes.append(Change(when, name, level))
            elif line := by_place.get(_place(name, status["cards"][0]["name"])):
                changes.append(Change(when, line["name"], bool(level) != line["active_low"]))
        return changes


def _place(pin: str, only_card: str) -> tuple[str, int, int, int]:
    """The card, chip, port and bit of a pin as the history spells it."""
    parts = _PIN.fullmatch(pin)
    if parts is None:
        raise ValueError(f"the history has {pin!r}, which is not a pin")
    card, chip = parts["card"] or only_card, int(parts["chip"] or 0)
    return card, chip, "ABC".index(parts["port"]), int(parts["bit"])


def _typed(value: Setting) -> str:
    return value if isinstance(value, str) else str(float(value))


def _duration(seconds: float) -> str:
    return f"{round(float(seconds) * 1e6)}us"
