#!/usr/bin/env python3
"""A client for the dio8255 daemon, on the standard library of Python 3.10 or later.

    with Client() as plant:
        plant.set(speed=7, pump=True)
        plant.wait({"tank_low": True}, timeout=60)
        plant.set(pump=False)

Run as a program, it prints the lines that you name, or all, and then each change.
"""

from __future__ import annotations

import json
import os
import socket
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# A line of one pin is a bool. A pin, a port and a run of pins are numbers.
Value = bool | int
Message = dict[str, Any]

# More than a plant can have lines.
_MAX_NOTICES = 8192


class Error(Exception):
    """A failed request. `code` is the command's exit status; `kind` is, say, "interlock"."""

    def __init__(self, code: int, kind: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.kind = kind


def default_socket() -> Path:
    """The socket that the `dio8255` command would use in this environment."""
    run_dir = os.environ.get("DIO8255_RUN_DIR")
    mock = os.environ.get("DIO8255_MOCK", "").lower()
    if mock in ("", "0", "n", "no", "f", "false", "off"):
        return Path(run_dir or "/run/dio8255", "dio8255.sock")
    return Path(run_dir or _private_run_dir(), "mock", "dio8255.sock")


def _private_run_dir() -> Path:
    user = os.geteuid()
    runtime = Path(os.environ.get("XDG_RUNTIME_DIR", ""))
    if runtime.is_absolute() and runtime.is_dir() and runtime.stat().st_uid == user:
        return runtime / "dio8255"
    return Path(os.environ.get("TMPDIR", "/tmp"), f"dio8255-{user}")


def _duration(seconds: float) -> str:
    return f"{round(seconds * 1e6)}us"


class Client:
    """One connection, for one thread. Times are in seconds."""

    def __init__(self, path: str | Path | None = None) -> None:
        path = path or default_socket()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self._socket.connect(os.fspath(path))
        except OSError as cause:
            self._socket.close()
            kind = "permission" if isinstance(cause, PermissionError) else "daemon_lost"
            raise Error(4, kind, f"cannot reach the daemon at {path}: {cause}") from cause
        self._lines = self._socket.makefile("rb")
        self._notices: deque[Message] = deque()
        self._last_id = 0

    def __enter__(self) -> Client:  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnects, which ends what this client holds. Lines that it set stay as they are."""
        self._lines.close()
        self._socket.close()

    def call(self, method: str, **params: object) -> Message:
        """Calls any method of the socket, and returns its result."""
        self._last_id += 1
        request = {"jsonrpc": "2.0", "id": self._last_id, "method": method, "params": params}
        try:
            self._socket.sendall(json.dumps(request).encode() + b"\n")
        except ConnectionError:
            pass  # The daemon may have said why before it closed; the read reports either.
        while True:
            message = self._read()
            if "method" in message:
                self._defer(message)
            elif message["id"] in (self._last_id, None):
                break
        if "error" in message:
            error = message["error"]
            raise Error(error["code"], error["data"]["kind"], error["message"])
        return dict(message["result"])

    def get(self, *names: str) -> dict[str, Value]:
        """Reads lines, pins or ports; with no names, every line."""
        return dict(self.call("get", names=names)["values"])

    def set(self, values: Mapping[str, Value] | None = None, /, **more: Value) -> None:
        """Sets all of the values, or none."""
        self.call("set", values={**(values or {}), **more})

    def pulse(self, *names: str, seconds: float) -> None:
        """Turns lines on, and returns when the daemon has turned them off again."""
        self.call("pulse", names=names, duration=_duration(seconds))

    def wait(self, values: Mapping[str, Value], timeout: float | None = None) -> bool:
        """True as soon as all the values hold; False if the time runs out first."""
        limit = None if timeout is None else _duration(timeout)
        try:
            self.call("wait", values=dict(values), timeout=limit)
        except Error as error:
            if error.kind != "timeout":
                raise
            return False
        return True

    @contextmanager
    def hold(self, **values: Value) -> Iterator[None]:
        """Keeps lines on for a `with` block; the daemon ends them if this process dies.

        Raises at the block's end if a rule ended them early. The end of a block releases all
        that the client holds, so nest blocks on separate clients.
        """
        self.call("hold", values=values)
        try:
            yield
        finally:
            self.call("release")
            ended = [notice for notice in self._notices if notice["method"] == "ended"]
            for notice in ended:
                self._notices.remove(notice)
        if ended:
            raise Error(3, "cut_short", ended[0]["params"]["message"])

    def watch(self, *names: str) -> dict[str, Value]:
        """Subscribes, and returns the present values. `notices` gives every later change."""
        return dict(self.call("watch", names=names)["values"])

    def notices(self) -> Iterator[tuple[str, Message]]:
        """Yields what the daemon sends unasked: ("event", {...}), ("lost", {...}) and others."""
        while True:
            message = self._notices.popleft() if self._notices else self._read()
            if "method" in message:
                yield message["method"], message.get("params", {})

    def _defer(self, notice: Message) -> None:
        """Keeps a notice for later. A full backlog shrinks to the latest notice on each subject."""
        self._notices.append(notice)
        if len(self._notices) <= _MAX_NOTICES:
            return
        lost = 0
        latest: dict[str, Message] = {}
        for old in self._notices:
            method, params = old["method"], old.get("params", {})
            if method == "lost":
                lost += params["count"]
                continue
            subject = repr([method, *map(params.get, ("name", "names", "card"))])
            if latest.pop(subject, None) and method == "event":
                lost += 1
            latest[subject] = old
        self._notices = deque([{"method": "lost", "params": {"count": lost}}, *latest.values()])

    def _read(self) -> Message:
        try:
            line = self._lines.readline()
        except ConnectionError:
            line = b""
        if not line.endswith(b"\n"):
            raise Error(4, "daemon_lost", "lost the daemon; see its log")
        return dict(json.loads(line))


def main(names: list[str]) -> int:
    try:
        with Client() as plant:
            for name, value in plant.watch(*names).items():
                print(name, value, flush=True)
            for method, params in plant.notices():
                if method == "event":
                    print(params["name"], params["value"], params["time"], flush=True)
                else:
                    print(method, params, file=sys.stderr)
    except Error as error:
        print(error, file=sys.stderr)
        return error.code if error.code > 0 else 2
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
