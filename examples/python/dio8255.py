#!/usr/bin/env python3
"""A client for the dio8255 daemon, on the standard library of Python 3.9 or later.

    with Client() as plant:
        plant.set(speed=7)
        with plant.hold(pump=True):
            plant.wait({"tank_low": True}, timeout=60)

Run as a program, it prints the lines that you name, or all, and then each change.

This one file is the whole client, so a copy of it works anywhere. The package links to it.
"""

from __future__ import annotations

import base64
import itertools
import json
import math
import os
import select
import socket
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, SupportsFloat, SupportsIndex, Union

__all__ = ["Client", "Error", "Message", "Setting", "Value", "default_socket", "main"]
__version__ = "0.3.0"

# A line of one pin is a bool. A pin, a port and a run of pins are numbers.
Value = Union[bool, int]  # noqa: UP007 (`|` needs Python 3.10)
# A request may also give a whole number of any type, or a value as it is typed, such as "0x0f".
Setting = Union[bool, int, str, SupportsFloat]  # noqa: UP007
Message = dict[str, Any]

# More than a plant can have lines.
_MAX_NOTICES = 8192
_MAX_REQUEST = 64 * 1024
_MAX_CHUNK = 32 * 1024
_MAX_ADDRESS = 107
# Python handles a signal that comes just before a sleep only after it. A start that waits out a
# dead time must not outlast its Ctrl-C for that.
_LONGEST_SLEEP = 0.1
# The daemon ends a hold whose lease has not been renewed for this long.
_LEASE = "3s"
_RENEWAL_SECONDS = 0.5
# Without an id it gets no reply, so the thread that sends it need not read.
_RENEW = b'{"jsonrpc":"2.0","method":"renew"}\n'


class Error(Exception):
    """A failed request. `code` is the command's exit status; `kind` is, say, "interlock".

    For a failed transfer, `transferred` is the number of bytes that crossed.
    """

    def __init__(self, code: int, kind: str, message: str, transferred: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.kind = kind
        self.transferred = transferred

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.code, self.kind, str(self), self.transferred)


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


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else f"{round(float(seconds) * 1e6)}us"


def _plain(value: object) -> object:
    """The bool, int or float that a scalar of another type stands for, such as one of NumPy's."""
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, SupportsIndex):
        return int(value)
    if isinstance(value, SupportsFloat) and not isinstance(value, complex):
        return float(value)
    raise TypeError(f"a {type(value).__name__} is no bool, number or text")


def _error(error: Message) -> Error:
    data = error.get("data", {})
    kind = data.get("kind", "usage")
    return Error(error["code"], kind, error["message"], data.get("transferred", 0))


class _Connection:
    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self.socket.connect(os.fspath(path))
        except OSError as cause:
            self.socket.close()
            kind = "permission" if isinstance(cause, PermissionError) else "daemon_lost"
            raise Error(4, kind, f"cannot reach the daemon at {path}: {cause}") from cause
        # Undoes `socket.setdefaulttimeout`, under which a read would wait.
        self.socket.setblocking(True)
        self.pid = os.getpid()
        self.sending = threading.RLock()
        self.unparsed = b""
        # By the id of each request that is still waited for.
        self.replies: dict[int, Message | None] = {}
        self.hold: _Hold | None = None
        self.is_open = True
        self.why_closed: Message = {
            "code": 4,
            "message": "lost the daemon; see its log",
            "data": {"kind": "daemon_lost"},
        }

    def send(self, line: bytes) -> None:
        # The daemon may have said why before it closed; the read reports either.
        with self.sending, suppress(OSError):
            self.socket.sendall(line, socket.MSG_NOSIGNAL)

    def receive(self) -> list[Message]:
        """The messages that have come. It never waits."""
        try:
            data = self.socket.recv(65536, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        if not data:
            self.close()
        *lines, self.unparsed = (self.unparsed + data).split(b"\n")
        return [json.loads(line) for line in lines]

    def close(self) -> None:
        self.is_open = False
        # Closing alone tells the daemon nothing while a forked child has a copy.
        if self.pid == os.getpid():
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


@dataclass(eq=False)
class _Hold:
    thread: int = field(default_factory=threading.get_ident)
    # Why it ended early, until its own thread has been told.
    ended: str | None = None


@contextmanager
def _renewing(connection: _Connection) -> Iterator[None]:
    """Renews a connection's leases from a thread, whatever the block is waiting for."""
    is_over, pid = threading.Event(), os.getpid()

    def renew() -> None:
        while not is_over.wait(_RENEWAL_SECONDS) and connection.is_open:
            connection.send(_RENEW)

    try:
        threading.Thread(target=renew, name="dio8255 lease", daemon=True).start()
        yield
    finally:
        # A forked child has no such thread, and may have the event's lock in a locked state.
        if os.getpid() == pid:
            is_over.set()


class _Notice(NamedTuple):
    method: str
    params: Message
    hold: _Hold | None = None


class _Session:
    """A client's connections, for any number of threads. Whichever waits reads for them all."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute() if len(bytes(path.absolute())) <= _MAX_ADDRESS else path
        self.main = _Connection(path)
        self.connections = [self.main]
        # Whether a hold on `main` would be its only one, and would end with this process.
        self.main_is_private = True
        self.notices: deque[_Notice] = deque()
        # Re-entrant, so that a signal handler can turn something off in the midst of a call.
        self.lock = threading.RLock()
        self._sleepers: list[socket.socket] = []
        self._ids = itertools.count(1)
        _sessions.add(self)

    def call(self, connection: _Connection, method: str, params: Message) -> Message:
        return self.result(connection, self.start(connection, method, params))

    def start(self, connection: _Connection, method: str, params: Message) -> int:
        """Sends a request, and returns its id. It may be called under `connection.sending`."""
        number = next(self._ids)
        request = {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
        try:
            text = json.dumps(request, allow_nan=False, ensure_ascii=False, default=_plain)
            line = text.encode() + b"\n"
        except (TypeError, ValueError) as cause:
            raise Error(-32700, "usage", f"the request is not JSON: {cause}") from cause
        if len(line) > _MAX_REQUEST:
            raise Error(-32600, "usage", "the request is longer than 64 KiB; split it")
        connection.replies[number] = None
        connection.send(line)
        return number

    def result(self, connection: _Connection, number: int) -> Message:
        """Waits for a reply. Under `connection.sending`, a signal handler's call could deadlock."""
        try:
            self.wait(lambda: connection.replies[number] is not None or not connection.is_open)
        finally:
            with self.lock:
                reply = connection.replies.pop(number) or {"error": connection.why_closed}
        if "error" in reply:
            raise _error(reply["error"])
        return dict(reply["result"])

    def wait(self, is_over: Callable[[], bool], timeout: float | None = None) -> bool:
        """Reads until `is_over`, which runs under the lock, or until the time runs out."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        bell, ringer = socket.socketpair()
        with bell, ringer:
            bell.setblocking(False)
            ringer.setblocking(False)
            try:
                self._sleepers.append(ringer)
                while True:
                    with self.lock:
                        if is_over() or (self._read(ringer) and is_over()):
                            return True
                        poll = select.poll()
                        for source in (bell, *(c.socket for c in self.connections if c.is_open)):
                            poll.register(source, select.POLLIN)
                    left = deadline - time.monotonic()
                    if left <= 0:
                        return False
                    poll.poll(min(left, _LONGEST_SLEEP) * 1000)
                    with suppress(BlockingIOError):
                        bell.recv(4096)
            finally:
                with self.lock, suppress(ValueError):
                    self._sleepers.remove(ringer)

    def connect(self) -> _Connection:
        connection = _Connection(self.path)
        with self.lock:
            self.connections.append(connection)
            self._wake()
        return connection

    def disconnect(self, connection: _Connection) -> None:
        with self.lock:
            if connection in self.connections:
                self.connections.remove(connection)
                connection.why_closed["message"] = "the client is closed; make a new one"
            connection.close()
            self._wake()

    def leave_holds_to_parent(self) -> None:
        """For a forked child, which must neither end its parent's holds nor prolong them."""
        self.lock, self._sleepers = threading.RLock(), []
        for connection in list(self.connections):
            connection.sending = threading.RLock()
            if connection.hold:
                connection.hold = None
                self.disconnect(connection)

    def _wake(self, but: socket.socket | None = None) -> None:
        for ringer in self._sleepers:
            if ringer is not but:
                with suppress(OSError):
                    ringer.send(b"!", socket.MSG_NOSIGNAL)

    def _read(self, reader: socket.socket) -> bool:
        """Files what has come, and says whether there is any news."""
        news = False
        for connection in [c for c in self.connections if c.is_open]:
            messages = connection.receive()
            news = news or bool(messages) or not connection.is_open
            for message in messages:
                self._file(connection, message)
        if news:
            self._wake(but=reader)
        return news

    def _file(self, connection: _Connection, message: Message) -> None:
        if "method" in message:
            method, params = message["method"], message.get("params", {})
            hold = connection.hold if method == "ended" else None
            if hold and not hold.ended:
                hold.ended = params["message"]
            self.notices.append(_Notice(method, params, hold))
            if len(self.notices) > _MAX_NOTICES:
                self._shrink_backlog()
        elif message["id"] is None:
            # Nothing says which request is meant, so none can be trusted to get an answer.
            connection.why_closed = message["error"]
            connection.close()
        elif message["id"] in connection.replies:
            connection.replies[message["id"]] = message

    def _shrink_backlog(self) -> None:
        """Keeps the latest notice on each subject, behind a count of the events that went."""
        lost = 0
        latest: dict[object, _Notice] = {}
        for notice in self.notices:
            if notice.method == "lost":
                lost += notice.params["count"]
                continue
            about = [notice.params.get(key) for key in ("name", "names", "card", "kind")]
            subject = (notice.method, repr(about), notice.hold)
            if latest.pop(subject, None) and notice.method == "event":
                lost += 1
            latest[subject] = notice
        self.notices = deque([_Notice("lost", {"count": lost}), *latest.values()])


_sessions: weakref.WeakSet[_Session] = weakref.WeakSet()


def _before_fork() -> None:
    for session in list(_sessions):
        session.main_is_private = False


def _in_forked_child() -> None:
    for session in list(_sessions):
        session.leave_holds_to_parent()


os.register_at_fork(before=_before_fork, after_in_child=_in_forked_child)


class Client:
    """A connection to the daemon, which threads may share. Times are in seconds.

    If the socket is denied, it uses the read-only one beside it, and `read_only` is true.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        path = Path(path or default_socket())
        self.read_only = path.name == "dio8255-read.sock"
        self._name: str | None = None
        try:
            self._session = _Session(path)
        except Error as denied:
            beside = path.parent / "dio8255-read.sock"
            if denied.kind != "permission" or not os.access(beside, os.W_OK, effective_ids=True):
                raise
            self._session, self.read_only = _Session(beside), True

    def __enter__(self) -> Client:  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnects, which ends what this client holds. Lines that it set stay as they are."""
        with self._session.lock:
            for connection in self._session.connections[::-1]:
                self._session.disconnect(connection)

    def call(self, method: str, **params: object) -> Message:
        """Calls any method of the socket, and returns its result."""
        session = self._session
        failures: list[Error] = []
        if method == "hold":
            session.main_is_private = False
        elif method == "release":
            # A line that does not go off must keep no other on.
            for connection in [c for c in session.connections[::-1] if c is not session.main]:
                try:
                    session.call(connection, method, params)
                except Error as error:
                    if connection.is_open:
                        failures.append(error)
        result = session.call(session.main, method, params)
        if failures:
            raise failures[0]
        return result

    def get(self, *names: str) -> dict[str, Value]:
        """Reads lines, pins or ports; with no names, every line."""
        return dict(self.call("get", names=names)["values"])

    def test(self, values: Mapping[str, Setting] | None = None, /, **more: Setting) -> bool:
        """Whether all the values hold now."""
        return bool(self.call("test", values={**(values or {}), **more})["holds"])

    def wait(self, values: Mapping[str, Setting], timeout: float | None = None) -> bool:
        """True as soon as all the values hold; False if the time runs out first."""
        try:
            self.call("wait", values=dict(values), timeout=_duration(timeout))
        except Error as error:
            if error.kind != "timeout":
                raise
            return False
        return True

    def set(self, values: Mapping[str, Setting] | None = None, /, **more: Setting) -> None:
        """Sets the values. If a rule refuses a turn-on, only the turn-offs are made."""
        self.call("set", values={**(values or {}), **more})

    def toggle(self, *names: str) -> dict[str, Value]:
        """Inverts every pin, and returns the new values."""
        return dict(self.call("toggle", names=names)["values"])

    def bsr(self, bit: int | str, value: Setting) -> None:
        """Sets or resets one pin of port C, with the chip's own command."""
        self.call("bsr", bit=bit, value=value)

    def pulse(self, *names: str, seconds: float, detach: bool = False) -> None:
        """Turns lines on, and returns when they are off again or, with `detach`, at once."""
        self.call("pulse", names=names, duration=_duration(seconds), detach=detach)

    @contextmanager
    def hold(
        self, values: Mapping[str, Setting] | None = None, /, **more: Setting
    ) -> Iterator[None]:
        """Keeps lines on for a `with` block; the daemon ends them if this process dies or stops.

        Blocks may nest and overlap: a line goes off when the last that has it ends. Raises at the
        block's end if something ended its lines early.
        """
        session, hold, wanted = self._session, _Hold(), {**(values or {}), **more}
        connection, refused = self._connection_for(hold), False
        try:
            with _renewing(connection):
                try:
                    if self._name and connection is not session.main:
                        session.call(connection, "hello", {"client": self._name})
                    session.call(connection, "hold", {"values": wanted, "lease": _LEASE})
                except Error:
                    refused = True
                    raise
                yield
        finally:
            try:
                # Also after an interrupt during a dead time, or the lines would come on later.
                if connection.hold is hold and not refused:
                    self._let_go(connection, list(wanted))
            finally:
                with session.lock:
                    connection.hold = None
                    if connection is not session.main:
                        session.disconnect(connection)
                    session.notices = deque(n for n in session.notices if n.hold is not hold)
        if hold.ended:
            raise Error(3, "cut_short", hold.ended)

    def _connection_for(self, hold: _Hold) -> _Connection:
        """A connection with no other hold.

        `release` ends all of a connection's holds of a line, by whichever name they were made.
        """
        session = self._session
        with session.lock:
            is_free = session.main_is_private and not session.main.hold
            connection = session.main if is_free else session.connect()
            connection.hold = hold
        return connection

    def _let_go(self, connection: _Connection, names: list[str]) -> None:
        """Releases by name where that spares another call, and else all on the connection.

        Names are the second choice, since a reload can take one away or give it to another line.
        """
        session = self._session
        with connection.sending:
            is_shared = bool(connection.replies) or not session.main_is_private
            by_name = connection is session.main and is_shared
            number = session.start(connection, "release", {"names": names} if by_name else {})
        try:
            session.result(connection, number)
        except Error as error:
            if not by_name or error.code != 2:
                raise
            session.call(connection, "release", {})

    def release(self, *names: str) -> None:
        """Ends this client's holds of these lines; with no names, its holds, pulses and all."""
        self.call("release", **({"names": names} if names else {}))

    def safe(self) -> None:
        """Takes the safe states, and ends every client's timed outputs."""
        self.call("safe")

    def feed(self, watchdog: str) -> None:
        """Feeds a watchdog."""
        self.call("watchdog", action="feed", name=watchdog)

    def clear(self, name: str) -> None:
        """Clears the trip of a watchdog, or of a line's feedback. It starts nothing."""
        self.call("clear", name=name)

    def count(self, *names: str, reset: bool = False) -> dict[str, int]:
        """The edges that inputs have counted. Reading and resetting is one step."""
        return dict(self.call("count", names=names, reset=reset)["counts"])

    def preset(self, counts: Mapping[str, int] | None = None, /, **more: int) -> None:
        """Sets counts, to agree with a meter's dial."""
        self.call("count", set={**(counts or {}), **more})

    def send(self, stream: str, data: bytes, timeout: float | None = None) -> None:
        """Returns once the peripheral has acknowledged the last byte."""
        for start in range(0, len(data), _MAX_CHUNK):
            chunk = base64.b64encode(data[start : start + _MAX_CHUNK]).decode()
            try:
                self.call("send", stream=stream, data=chunk, timeout=_duration(timeout))
            except Error as error:
                error.transferred += start
                raise

    def recv(self, stream: str, count: int | None = None, timeout: float | None = None) -> bytes:
        """At most `count` bytes, as soon as there are any."""
        result = self.call("recv", stream=stream, count=count, timeout=_duration(timeout))
        return base64.b64decode(result["data"])

    def mode(
        self,
        word: int | None = None,
        *,
        chip: str | None = None,
        force: bool = False,
        **directions: Literal["in", "out"],
    ) -> list[Message]:
        """Shows the chips' modes, or sets one by its word or as in `mode(A="out")`."""
        result = self.call("mode", chip=chip, word=word, directions=directions, force=force)
        return list(result["chips"])

    def info(self) -> Message:
        """The daemon's version, its file and the faults that it knows. It costs no bus cycle."""
        return self.call("info")

    def status(self, *names: str, read: bool = True) -> Message:
        """Cards, timers, watchdogs, streams, and these lines or all. Without `read`, no values."""
        only = {"names": names} if names else {}
        return self.call("status", **only, **({} if read else {"read": False}))

    def check(self) -> list[str]:
        """Checks the daemon's file, and returns the warnings."""
        return list(self.call("check")["warnings"])

    def reload(self) -> list[str]:
        """Takes up a changed file, moving no pin, and returns the warnings."""
        return list(self.call("reload")["warnings"])

    def reinit(self, *cards: str) -> None:
        """Sets cards up as after a boot; with no names, all of them."""
        self.call("reinit", cards=cards)

    def hello(self, name: str | None = None, *, notices: bool = False) -> Message:
        """Names this client in the log, and asks for notices of faults, trips and reloads."""
        info = self.call("hello", client=name, notices=notices)
        self._name = name or self._name
        return info

    def watch(self, *names: str) -> dict[str, Value]:
        """Subscribes, and returns the present values. `notices` gives every later change."""
        return dict(self.call("watch", names=names)["values"])

    def notices(self, timeout: float | None = None) -> Iterator[tuple[str, Message]]:
        """Yields what the daemon sends unasked: ("event", {...}), ("lost", {...}) and others.

        With a timeout, it stops once nothing has come for that long.
        """
        session = self._session
        while session.wait(lambda: bool(session.notices) or not session.main.is_open, timeout):
            with session.lock:
                notice = session.notices.popleft() if session.notices else None
                if notice and notice.hold and notice.hold.thread == threading.get_ident():
                    notice.hold.ended = None
            if notice:
                yield notice.method, notice.params
            elif not session.main.is_open:
                raise _error(session.main.why_closed)


def main(names: list[str]) -> int:
    """Prints the lines, and then each change. Returns the exit status."""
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
