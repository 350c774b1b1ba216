#!/usr/bin/env python3
"""A client for the dio8255 daemon, on the standard library of Python 3.9 or later.

    with Client() as client:
        client.set(speed=7)
        with client.hold(pump=True):
            client.wait(tank_low=True, timeout=60)

`AsyncClient` has the same methods for asyncio:

    async with AsyncClient() as client:
        code = await client.pulse(trigger=42, seconds=0.005)
        press = await client.wait(left=True, right=True, any=True, edge=True)
        print(list(press), (press.monotonic_ns - code.monotonic_ns) / 1e6, "ms")

Lines are named by keywords or in a dict. Use the dict for a pin such as "rack:A0", and for a line
that has the name of an argument, such as `reason` or `timeout`. Durations are in seconds. A request
that fails raises `Error`. The daemon logs each change with this program's name, its parent and its
systemd unit, and with the `reason` of the call, of which it keeps 200 characters.

Run as a program, it prints the lines that you name, or all, and then each change.

This one file is the whole client, so a copy of it works anywhere. The package has a symlink to it.
"""

from __future__ import annotations

import asyncio
import base64
import functools
import inspect
import itertools
import json
import math
import os
import re
import select
import socket
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import (
    AsyncIterator,
    Callable,
    Coroutine,
    Generator,
    Iterator,
    Mapping,
)
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    NamedTuple,
    SupportsFloat,
    SupportsIndex,
    TypeVar,
    Union,
    cast,
)

if TYPE_CHECKING:
    # `typing` has these only from Python 3.10 on. Every type checker knows this module.
    from typing_extensions import Concatenate, ParamSpec  # noqa: UP035

    _P = ParamSpec("_P")

__all__ = [
    "AsyncClient",
    "Client",
    "Error",
    "Message",
    "Result",
    "Setting",
    "Value",
    "default_socket",
    "main",
]
__version__ = "0.3.0"

# A line of one pin is a bool. A pin, a port and a run of pins are numbers.
Value = Union[bool, int]  # noqa: UP007 (`|` needs Python 3.10)
# A request may also give a whole number of any type, or a value as it is typed, such as "0x0f".
Setting = Union[bool, int, str, SupportsFloat]  # noqa: UP007
Message = dict[str, Any]

_T = TypeVar("_T")
# The steps of a method, without the I/O. The generator yields each request's method and parameters.
# The caller sends the result back in, or throws the error into it.
_Steps = Generator[tuple[str, Message], Message, _T]

# How many notifications are queued. This is more than the number of lines that a config can have.
_MAX_NOTICES = 8192
_MAX_REQUEST = 64 * 1024
_MAX_CHUNK = 32 * 1024
_MAX_ADDRESS = 107
# If a signal arrives just before a sleep, Python handles it only after the sleep. Sleeps are kept
# short so that Ctrl-C still cancels a turn-on that is waiting for a dead time.
_LONGEST_SLEEP = 0.1
# The daemon ends a hold whose lease has not been renewed for this long.
_LEASE = "3s"
_RENEWAL_SECONDS = 0.5
# Without an id it gets no reply, so the thread that sends it need not read.
_RENEW = b'{"jsonrpc":"2.0","method":"renew"}\n'
# How long a cancelled task waits to hear that its lines are off.
_CANCEL_SECONDS = 2.0
# How long a daemon may take to say whether it is a mock.
_INFO_SECONDS = 10
# How many unused connections an `AsyncClient` keeps.
_MAX_IDLE = 4
# Three sets of methods: those whose effect stays with the connection, those that may wait for the
# config file, and those that `release` can end.
_STATEFUL = frozenset(["hello", "hold", "identify", "renew", "watch"])
_READS_CONFIG = frozenset(["check", "preview", "reinit", "reload"])
_STARTS_SOMETHING = frozenset(["bsr", "pulse", "recv", "send", "set", "toggle"])
# The daemon's messages name command-line flags. These are the equivalent Python arguments.
_ARGUMENTS = {
    "--any": "any=True",
    "--chip [CARD:]CHIP": 'chip=NUMBER or chip="CARD:NUMBER"',
    "--detach": "detach=True",
    "--edge": "edge=True",
    "--every": "every=",
    "--force": "force=True",
    "--times": "times=",
    "--timeout": "timeout=",
}
# Commands in backticks and the caller's own quoted text are matched too, so that they are skipped.
_FLAG = re.compile(r'`[^`]*`|"(?:\\.|[^"\\])*"|(?<![\w-])--[a-z-]+(?: \[CARD:\]CHIP)?')
# Programs whose own name says less than that of the script that they run.
_INTERPRETER = re.compile(r"(sh|ash|bash|dash|ksh|zsh|perl|python|ruby)[\d.]*")


class Error(Exception):
    """A failed request. `code` is the command's exit status; `kind` is, say, "interlock".

    For a failed transfer, `transferred` is how many bytes went through before the failure.
    """

    def __init__(self, code: int, kind: str, message: str, transferred: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.kind = kind
        self.transferred = transferred

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.code, self.kind, str(self), self.transferred)


class Result(dict[str, Value]):
    """The values that a call has written or waited for, by name, and when that happened.

    For a write that is when the pins were written, and for a pulse when it began. For a wait it is
    the time of the edge, with no debounce time added.
    """

    def __init__(self, result: Message) -> None:
        super().__init__(result["values"])
        self._result = result

    @property
    def monotonic_ns(self) -> int:
        """The time on the clock of `time.monotonic_ns()`. Take differences of these."""
        return int(self._result["monotonic_ns"])

    @property
    def time(self) -> datetime:
        """The time of day, in UTC."""
        return datetime.strptime(self._result["time"], "%Y-%m-%dT%H:%M:%S.%f%z")


def default_socket() -> Path:
    """The socket that the `dio8255` command would use in this environment."""
    run_dir = os.environ.get("DIO8255_RUN_DIR")
    if not _is_mock_selected():
        return Path(run_dir or "/run/dio8255", "dio8255.sock")
    return Path(run_dir or _private_run_dir(), "mock", "dio8255.sock")


def _is_mock_selected() -> bool:
    mock = os.environ.get("DIO8255_MOCK", "").lower()
    return mock not in ("", "0", "n", "no", "f", "false", "off")


def _private_run_dir() -> Path:
    user = os.geteuid()
    runtime = Path(os.environ.get("XDG_RUNTIME_DIR", ""))
    if runtime.is_absolute() and runtime.is_dir() and runtime.stat().st_uid == user:
        return runtime / "dio8255"
    return Path(os.environ.get("TMPDIR", "/tmp"), f"dio8255-{user}")


def _duration(argument: str, seconds: float | None) -> str | None:
    if seconds is None:
        return None
    with suppress(TypeError, ValueError, OverflowError):
        if float(seconds) >= 0:
            return f"{round(float(seconds) * 1e6)}us"
    raise Error(2, "usage", f"{argument}={seconds!r} is not a duration; give seconds, such as 0.5")


def _given(**params: object) -> Message:
    """The parameters that are not None."""
    return {key: value for key, value in params.items() if value is not None}


def _merged(values: Mapping[str, _T] | None, more: Mapping[str, _T]) -> dict[str, _T]:
    return {**(values or {}), **more}


def _notification(method: str, params: Message) -> bytes:
    """A request that gets no reply."""
    return json.dumps({"jsonrpc": "2.0", "method": method, "params": params}).encode() + b"\n"


def _identity() -> Message:
    """Which program this is. The service is not allowed to look that up for itself."""

    def read(path: str) -> str:
        with suppress(OSError):
            return Path(path).read_text("utf-8", "replace")
        return ""

    parent = read(f"/proc/{os.getppid()}/comm").strip()
    if _INTERPRETER.fullmatch(parent):
        # Code on a command line may hold a password, so only a script's name is taken from it.
        words = read(f"/proc/{os.getppid()}/cmdline").split("\0")[1:]
        words = [w for w in words if not (parent.endswith("sh") and re.fullmatch("-[eux]*", w))]
        if words and words[0][:1] not in ("", "-"):
            parent = os.path.basename(words[0])
    script = sys.argv[0] if sys.argv and sys.argv[0][:1] not in ("", "-") else "python"
    units = re.findall(r"[^/\n]+\.(?:service|scope)(?![^/\n])", read("/proc/self/cgroup"))
    identity = {
        "program": Path(script.removesuffix("/__main__.py")).name,
        "parent": parent,
        "unit": units[-1] if units else "",
        "sudo_user": os.environ.get("SUDO_USER", ""),
    }
    return {key: text.encode(errors="replace").decode() for key, text in identity.items() if text}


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
    raise TypeError(f"a {type(value).__name__} is not a bool, a number or text")


def _error(error: Message) -> Error:
    data = error.get("data", {})
    kind = data.get("kind", "usage")
    message = _FLAG.sub(lambda found: _ARGUMENTS.get(found[0], found[0]), error["message"])
    return Error(error["code"], kind, message, data.get("transferred", 0))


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
        # The reply to each request that is still awaited, by id. It is None until it arrives.
        self.replies: dict[int, Message | None] = {}
        self.hold: _Hold | None = None
        # What the daemon has been told of this client, on this connection.
        self.is_identified = False
        self.name: str | None = None
        self.on_close: Callable[[], object] | None = None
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

    def is_answered(self, number: int) -> bool:
        return self.replies[number] is not None or not self.is_open

    def result(self, reply: Message | None) -> Message:
        """The result in a reply. There is no reply if the connection has closed."""
        reply = reply or {"error": self.why_closed}
        if "error" in reply:
            raise _error(reply["error"])
        return dict(reply["result"])

    def receive(self) -> list[Message]:
        """Returns the messages that have arrived, without blocking."""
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
            on_close, self.on_close = self.on_close, None
            if on_close:
                on_close()
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


@dataclass(eq=False)
class _Hold:
    # The thread or the task whose block this is.
    owner: object
    # Why the hold ended early. It is cleared once the owner has been told.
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
    """A client's connections, for any number of threads. A waiting thread reads for them all."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute() if len(bytes(path.absolute())) <= _MAX_ADDRESS else path
        self.main = _Connection(path)
        self.connections = [self.main]
        # Whether `main` is safe to use for a hold: it has no hold that was made through `call`, and
        # no forked child shares it.
        self.main_is_private = True
        self.notices: deque[_Notice] = deque()
        # The name from `hello`, which every connection is to have.
        self.name: str | None = None
        self._identify = _notification("identify", _identity())
        # Re-entrant, so that a signal handler can turn something off in the midst of a call.
        self.lock = threading.RLock()
        self._sleepers: list[socket.socket] = []
        self._ids = itertools.count(1)
        _sessions.add(self)
        if _is_mock_selected():
            try:
                self._require_mock()
            except BaseException:
                self.close()
                raise

    def _require_mock(self) -> None:
        number = self.start(self.main, "info", {})
        self.wait(lambda: self.main.is_answered(number), _INFO_SECONDS)
        if not self.main.result(self.main.replies.pop(number)).get("mock"):
            problem = f"DIO8255_MOCK is set, but the daemon at {self.path} drives real cards"
            raise Error(2, "usage", f"{problem}; leave out the path, or unset DIO8255_MOCK")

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
        if connection is not self.main and connection.name != self.name:
            connection.name = self.name
            line = _notification("hello", {"client": self.name}) + line
        if not connection.is_identified:
            connection.is_identified = True
            line = self._identify + line
        connection.replies[number] = None
        connection.send(line)
        return number

    def result(self, connection: _Connection, number: int) -> Message:
        """Waits for a reply. Under `connection.sending`, a signal handler's call could deadlock."""
        try:
            self.wait(lambda: connection.is_answered(number))
        finally:
            with self.lock:
                reply = connection.replies.pop(number)
        return connection.result(reply)

    def has_notice(self) -> bool:
        """Whether `take_notice` has something to return or to raise."""
        return bool(self.notices) or not self.main.is_open

    def take_notice(self) -> tuple[str, Message] | None:
        """The oldest notification. A block that takes its own `ended` does not raise it again."""
        with self.lock:
            notice = self.notices.popleft() if self.notices else None
            if notice and notice.hold and notice.hold.owner is self.caller():
                notice.hold.ended = None
        if not notice and not self.main.is_open:
            raise _error(self.main.why_closed)
        return (notice.method, notice.params) if notice else None

    def drop_notices(self, hold: _Hold) -> None:
        with self.lock:
            self.notices = deque(n for n in self.notices if n.hold is not hold)

    def caller(self) -> object:
        """The thread or the task that is running."""
        return threading.current_thread()

    def close(self) -> None:
        with self.lock:
            for connection in self.connections[::-1]:
                self.disconnect(connection)

    def wait(self, is_over: Callable[[], bool], timeout: float | None = None) -> bool:
        """Reads until `is_over`, which runs under the lock, or until the time runs out."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        wake_reader, wake_writer = socket.socketpair()
        with wake_reader, wake_writer:
            wake_reader.setblocking(False)
            wake_writer.setblocking(False)
            try:
                self._sleepers.append(wake_writer)
                while True:
                    with self.lock:
                        if is_over() or (self._read(wake_writer) and is_over()):
                            return True
                        poll = select.poll()
                        sockets = [c.socket for c in self.connections if c.is_open]
                        for source in (wake_reader, *sockets):
                            poll.register(source, select.POLLIN)
                    left = deadline - time.monotonic()
                    if left <= 0:
                        return False
                    poll.poll(min(left, _LONGEST_SLEEP) * 1000)
                    with suppress(BlockingIOError):
                        wake_reader.recv(4096)
            finally:
                with self.lock, suppress(ValueError):
                    self._sleepers.remove(wake_writer)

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
        for wake_writer in self._sleepers:
            if wake_writer is not but:
                with suppress(OSError):
                    wake_writer.send(b"!", socket.MSG_NOSIGNAL)

    def _read(self, reader: socket.socket | None = None) -> bool:
        """Stores the messages that have arrived, and returns whether anything happened."""
        news = False
        for connection in [c for c in self.connections if c.is_open]:
            messages = connection.receive()
            news = news or bool(messages) or not connection.is_open
            for message in messages:
                self._store(connection, message)
        if news:
            self._wake(but=reader)
        return news

    def _store(self, connection: _Connection, message: Message) -> None:
        if "method" in message:
            method, params = message["method"], message.get("params", {})
            hold = connection.hold if method == "ended" else None
            if hold and not hold.ended:
                hold.ended = params["message"]
            self.notices.append(_Notice(method, params, hold))
            if len(self.notices) > _MAX_NOTICES:
                self._shrink_backlog()
        elif message["id"] is None:
            # The error does not say which request it belongs to, so no pending request can count on
            # an answer.
            connection.why_closed = message["error"]
            connection.close()
        elif message["id"] in connection.replies:
            connection.replies[message["id"]] = message

    def _shrink_backlog(self) -> None:
        """Keeps the latest notification on each subject, after a count of the dropped events."""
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


class _AsyncSession(_Session):
    """A client's connections, for the tasks of one event loop.

    The daemon can only cancel all of a connection's requests together. So each call borrows its
    own connection, and cancelling one call does not disturb the others.
    """

    def __init__(self, path: Path) -> None:
        self.loop = asyncio.get_running_loop()
        self._waiters: list[asyncio.Event] = []
        self._idle: list[_Connection] = []
        # The daemon does not order requests across connections. A call holds this lock until the
        # daemon has handled its request, so that a later turn-off cannot overtake it.
        self._turn = asyncio.Lock()
        super().__init__(path)
        self._listen(self.main)

    def caller(self) -> object:
        return asyncio.current_task()

    async def until(self, is_over: Callable[[], bool], timeout: float | None = None) -> bool:
        """Waits until `is_over`, or until the time runs out."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        news = asyncio.Event()
        self._waiters.append(news)
        try:
            while not is_over():
                left = deadline - time.monotonic()
                if left <= 0:
                    self._read()
                    return is_over()
                news.clear()
                timer = self.loop.call_later(min(left, 3600), news.set)
                try:
                    await news.wait()
                finally:
                    timer.cancel()
            return True
        finally:
            self._waiters.remove(news)

    async def request(self, method: str, params: Message, hold: _Hold | None = None) -> Message:
        """Makes a call. A `hold` keeps its connection, until `end_hold`."""
        connection, number, is_answered = None, 0, False
        try:
            async with self._turn:
                is_main = method in _STATEFUL and not hold
                connection = self.main if is_main else self._borrow(hold)
                number = self.start(connection, method, params)
                if method not in _READS_CONFIG:
                    await self._until_handled(connection)
                # Most calls are over by now, so the next one can have the same connection.
                is_answered = connection.is_answered(number)
            if not is_answered:
                await self.until(functools.partial(connection.is_answered, number))
                is_answered = True
            return connection.result(connection.replies[number])
        finally:
            if connection:
                connection.replies.pop(number, None)
            if connection and connection is not self.main and not hold:
                if is_answered or not number:
                    self._give_back(connection)
                else:
                    await self._abandon(connection, release=method in _STARTS_SOMETHING)

    async def release(self, params: Message) -> Message:
        """Sends `release` on every connection. One failed turn-off does not stop the others."""
        async with self._turn:
            busy = [c for c in self.connections if c not in self._idle]
            busy = [c for c in busy if c.is_open or c is self.main]
            started = [(c, self.start(c, "release", params)) for c in busy]
            try:
                await self.until(lambda: all(c.is_answered(number) for c, number in started))
            finally:
                replies = [(c, c.replies.pop(number)) for c, number in started]
        for connection, reply in replies:
            if reply or connection is self.main:
                connection.result(reply)
        return {}

    async def end_hold(self, hold: _Hold, is_cancelled: bool) -> None:
        """Turns off what a block holds or is about to hold, if it has got as far as asking."""
        for connection in [c for c in self.connections if c.hold is hold]:
            if is_cancelled:
                await self._abandon(connection, release=True)
                continue
            number = self.start(connection, "release", {})
            try:
                await self.until(functools.partial(connection.is_answered, number))
            except BaseException:
                self.disconnect(connection)
                raise
            reply = connection.replies.pop(number)
            self._give_back(connection)
            connection.result(reply)

    async def renew(self, hold: _Hold) -> None:
        """Renews a block's lease until it is cancelled."""
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            for connection in self.connections:
                if connection.hold is hold:
                    connection.send(_RENEW)

    def forget_hold(self, hold: _Hold) -> None:
        """For a hold that was refused, and so has nothing to release."""
        for connection in [c for c in self.connections if c.hold is hold]:
            self._give_back(connection)

    def leave_holds_to_parent(self) -> None:
        # Any of the connections may get a hold later, and a child cannot use its parent's loop.
        self._waiters, self.lock = [], threading.RLock()
        self.close()

    async def _until_handled(self, connection: _Connection) -> None:
        """Returns once the daemon has handled everything that has been sent on this connection."""
        number = self.start(connection, "info", {})
        try:
            await self.until(lambda: connection.is_answered(number))
        finally:
            del connection.replies[number]

    async def _abandon(self, connection: _Connection, release: bool) -> None:
        """Ends a cancelled call. Its lines are off by the time that the task goes on."""
        try:
            if release:
                # If the turn-off fails, the daemon logs that and retries it.
                number = self.start(connection, "release", {})
                await self.until(lambda: connection.is_answered(number), _CANCEL_SECONDS)
        finally:
            self.disconnect(connection)

    def _borrow(self, hold: _Hold | None) -> _Connection:
        if not self.main.is_open:
            raise _error(self.main.why_closed)
        while self._idle and not self._idle[-1].is_open:
            self.disconnect(self._idle.pop())
        connection = self._idle.pop() if self._idle else self._listen(self.connect())
        connection.hold = hold
        return connection

    def _give_back(self, connection: _Connection) -> None:
        connection.hold = None
        # A connection that is waiting for the reply to a `release` stays open, so that no failure
        # is missed.
        if connection.is_open and (len(self._idle) < _MAX_IDLE or connection.replies):
            self._idle.append(connection)
        else:
            self.disconnect(connection)

    def _listen(self, connection: _Connection) -> _Connection:
        descriptor = connection.socket.fileno()
        self.loop.add_reader(descriptor, self._read)
        connection.on_close = lambda: self.loop.remove_reader(descriptor)
        return connection

    def _wake(self, but: socket.socket | None = None) -> None:
        for news in self._waiters:
            news.set()


_sessions: weakref.WeakSet[_Session] = weakref.WeakSet()


def _before_fork() -> None:
    for session in list(_sessions):
        session.main_is_private = False


def _in_forked_child() -> None:
    for session in list(_sessions):
        session.leave_holds_to_parent()


os.register_at_fork(before=_before_fork, after_in_child=_in_forked_child)


class _Methods:
    """What `Client` and `AsyncClient` have in common: each method's requests, and its result."""

    _session: _Session

    def get(self, *names: str) -> _Steps[dict[str, Value]]:
        """Reads lines, pins or ports; with no names, every line."""
        return dict((yield "get", {"names": names})["values"])

    def value(self, name: str) -> _Steps[Value]:
        """Reads one line, pin or port: a bool for a line of one pin, and otherwise an int."""
        values: dict[str, Value] = (yield "get", {"names": [name]})["values"]
        return values.popitem()[1]

    def test(self, values: Mapping[str, Setting] | None = None, /, **more: Setting) -> _Steps[bool]:
        """Whether all the lines have these values now."""
        return bool((yield "test", {"values": _merged(values, more)})["holds"])

    def wait(
        self,
        /,
        values: Mapping[str, Setting] | None = None,
        timeout: float | None = None,
        *,
        any: bool = False,
        edge: bool = False,
        **more: Setting,
    ) -> _Steps[Result | Literal[False]]:
        """Waits until all the lines have these values, as in `wait(ready=True, timeout=2)`.

        It returns a `Result`, which is true, or False if the time runs out first. With `any`, one
        of the values is enough, and the result has only those that match. With `edge`, only a
        change to a value counts, so a button that is already down does not.
        """
        params = _given(
            values=_merged(values, more),
            timeout=_duration("timeout", timeout),
            any=any or None,
            edge=edge or None,
        )
        try:
            return Result((yield "wait", params))
        except Error as error:
            if error.kind != "timeout":
                raise
            return False

    def set(
        self,
        values: Mapping[str, Setting] | None = None,
        /,
        *,
        reason: str | None = None,
        **more: Setting,
    ) -> _Steps[Result]:
        """Sets outputs, as in `set(pump=True, speed=7)`. They stay so after the program ends.

        It waits for any dead time. If a rule refuses a turn-on, only the turn-offs are carried out.
        """
        return Result((yield "set", _given(values=_merged(values, more), reason=reason)))

    def toggle(self, *names: str, reason: str | None = None) -> _Steps[Result]:
        """Inverts every pin of these outputs, and returns the new values."""
        return Result((yield "toggle", _given(names=names, reason=reason)))

    def bsr(self, bit: int | str, value: Setting, *, reason: str | None = None) -> _Steps[None]:
        """Sets or resets one pin of port C, with the chip's own command."""
        yield "bsr", _given(bit=bit, value=value, reason=reason)

    def pulse(
        self,
        /,
        *names: str | Mapping[str, Setting],
        seconds: float,
        every: float | None = None,
        times: int | None = None,
        detach: bool = False,
        reason: str | None = None,
        **more: Setting,
    ) -> _Steps[Result]:
        """Switches outputs for `seconds`. The daemon does the timing.

            pulse("pump", seconds=5)                  on, and then off
            pulse(trigger=42, seconds=0.005)          a number, and then 0
            pulse(router=False, seconds=10)           off, and then on again if it was on
            pulse("lamp", seconds=0.5, every=1)       blinks, `times` times or until it is set off

        It returns when the pulse is over or, with `detach`, once it has begun. If something ends
        the pulse early, it raises an `Error` of kind "cut_short".
        """
        values: dict[str, Setting] = {}
        for given in (*names, more):
            values.update(given if isinstance(given, Mapping) else {})
        params = _given(
            names=[name for name in names if not isinstance(name, Mapping)],
            values=values or None,
            duration=_duration("seconds", seconds),
            every=_duration("every", every),
            times=times,
            detach=detach,
            reason=reason,
        )
        return Result((yield "pulse", params))

    def release(self, *names: str, reason: str | None = None) -> _Steps[None]:
        """Ends this client's holds of these lines.

        With no names, it ends all its holds, and the pulses, delayed turn-ons and transfers that
        any of its threads or tasks is waiting for.
        """
        yield "release", _given(names=names or None, reason=reason)

    def safe(self, *, reason: str | None = None) -> _Steps[None]:
        """Applies the safe states, and ends every client's timed outputs."""
        yield "safe", _given(reason=reason)

    def feed(self, watchdog: str) -> _Steps[None]:
        """Feeds one of the config file's watchdogs."""
        yield "watchdog", {"action": "feed", "name": watchdog}

    def clear(self, name: str, *, reason: str | None = None) -> _Steps[None]:
        """Clears a trip, a lockout or a latched input. It turns nothing on."""
        yield "clear", _given(name=name, reason=reason)

    def count(
        self, *names: str, reset: bool = False, reason: str | None = None
    ) -> _Steps[dict[str, int]]:
        """Returns the edge counts of inputs. Reading and resetting is one step."""
        params = _given(names=names, reset=reset, reason=reason if reset else None)
        return dict((yield "count", params)["counts"])

    def preset(
        self, counts: Mapping[str, int] | None = None, /, *, reason: str | None = None, **more: int
    ) -> _Steps[None]:
        """Sets counts, to agree with a meter's dial."""
        yield "count", _given(set=_merged(counts, more), reason=reason)

    def send(
        self, stream: str, data: bytes, timeout: float | None = None, *, reason: str | None = None
    ) -> _Steps[None]:
        """Sends bytes to a stream, and returns once the peripheral has acknowledged the last."""
        params = _given(stream=stream, timeout=_duration("timeout", timeout), reason=reason)
        for start in range(0, len(data), _MAX_CHUNK):
            chunk = base64.b64encode(data[start : start + _MAX_CHUNK]).decode()
            try:
                yield "send", {**params, "data": chunk}
            except Error as error:
                error.transferred += start
                raise

    def recv(
        self, stream: str, count: int | None = None, timeout: float | None = None
    ) -> _Steps[bytes]:
        """At most `count` bytes from a stream, as soon as there are any."""
        params = _given(stream=stream, count=count, timeout=_duration("timeout", timeout))
        return base64.b64decode((yield "recv", params)["data"])

    def mode(
        self,
        /,
        word: int | None = None,
        *,
        chip: int | str | None = None,
        force: bool = False,
        reason: str | None = None,
        **directions: Literal["in", "out"],
    ) -> _Steps[list[Message]]:
        """Shows the chips' modes, or sets one by its word or as in `mode(A="out")`.

        `chip` is a chip's number, counted from 0, or "CARD:NUMBER" if there are several cards.
        Setting a mode drives the chip's outputs low for a moment, which `force` accepts.
        """
        params = _given(
            chip=None if chip is None else str(chip).removesuffix(".0"),
            word=word,
            directions=directions,
            force=force,
            reason=reason if directions or word is not None else None,
        )
        return list((yield "mode", params)["chips"])

    def info(self) -> _Steps[Message]:
        """The daemon's version, its config file and the known faults. It costs no bus cycle."""
        return (yield "info", {})

    def status(self, *names: str, read: bool = True, explain: bool = False) -> _Steps[Message]:
        """Cards, timers, watchdogs, streams, and these lines or all. Without `read`, no values.

        With `explain`, each line has an "explanation": its rules, what would refuse a turn-on now,
        and its last change with the time, the cause and the user.
        """
        params = _given(names=names or None, read=bool(read), explain=explain or None)
        return (yield "status", params)

    def check(self) -> _Steps[list[str]]:
        """Checks the daemon's config file, and returns the warnings."""
        return list((yield "check", {})["warnings"])

    def reload(self, *, reason: str | None = None) -> _Steps[list[str]]:
        """Applies a changed config file, moving no pin, and returns the warnings."""
        return list((yield "reload", _given(reason=reason))["warnings"])

    def reinit(self, *cards: str, reason: str | None = None) -> _Steps[None]:
        """Initializes cards as after a boot; with no names, all of them."""
        yield "reinit", _given(cards=cards, reason=reason)

    def hello(self, name: str | None = None, *, notices: bool = False) -> _Steps[Message]:
        """Names this client in the log, and asks to be notified of faults, trips and reloads."""
        info = yield "hello", {"client": name, "notices": notices}
        self._session.name = name or self._session.name
        return info

    def watch(self, *names: str) -> _Steps[dict[str, Value]]:
        """Subscribes, and returns the present values. `notices` gives every later change."""
        return dict((yield "watch", {"names": names})["values"])


def _document(method: Callable[..., object], like: Callable[..., object]) -> None:
    """Gives a method the name, the docstring and the signature that `help` should show."""
    functools.update_wrapper(method, like)
    signature = inspect.signature(like)
    returns = signature.return_annotation.removeprefix("_Steps[").removesuffix("]")
    vars(method)["__signature__"] = signature.replace(return_annotation=returns)
    method.__qualname__ = like.__name__


def _blocking(
    steps_of: Callable[Concatenate[Any, _P], _Steps[_T]],
) -> Callable[Concatenate[Client, _P], _T]:
    """One of `_Methods`, as a method of `Client`."""

    def method(self: Client, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        steps = steps_of(self, *args, **kwargs)
        try:
            name, params = next(steps)
            while True:
                try:
                    result = self.call(name, **params)
                except Error as error:
                    name, params = steps.throw(error)
                else:
                    name, params = steps.send(result)
        except StopIteration as end:
            return cast("_T", end.value)

    _document(method, steps_of)
    return method


def _awaitable(
    steps_of: Callable[Concatenate[Any, _P], _Steps[_T]],
) -> Callable[Concatenate[AsyncClient, _P], Coroutine[Any, Any, _T]]:
    """One of `_Methods`, as a method of `AsyncClient`."""

    async def method(self: AsyncClient, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        steps = steps_of(self, *args, **kwargs)
        try:
            name, params = next(steps)
            while True:
                try:
                    result = await self.call(name, **params)
                except Error as error:
                    name, params = steps.throw(error)
                else:
                    name, params = steps.send(result)
        except StopIteration as end:
            return cast("_T", end.value)

    _document(method, steps_of)
    return method


def _open(kind: Callable[[Path], _T], path: str | os.PathLike[str] | None) -> tuple[_T, bool]:
    """A session, and whether it is on the read-only socket."""
    path = Path(path or default_socket())
    try:
        return kind(path), path.name == "dio8255-read.sock"
    except Error as denied:
        beside = path.parent / "dio8255-read.sock"
        if denied.kind != "permission" or not os.access(beside, os.W_OK, effective_ids=True):
            raise
        return kind(beside), True


def _time_for_notice(timeout: float | None, deadline: float | None) -> float:
    """How long to wait for the next notification. It is negative once the deadline has passed."""
    left = math.inf if deadline is None else deadline - time.monotonic()
    return left if timeout is None else min(left, max(timeout, 0))


class Client:
    """A connection to the daemon, which threads may share. Durations are in seconds.

    `path` is the daemon's socket, and defaults to `default_socket()`. If that is denied, the client
    uses the read-only socket beside it, and `read_only` is true. While DIO8255_MOCK selects the
    mock, a daemon that drives real cards is refused.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._session, self.read_only = _open(_Session, path)

    def __enter__(self) -> Client:  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnects, which ends what this client holds. Lines that it set stay as they are."""
        self._session.close()

    get = _blocking(_Methods.get)
    value = _blocking(_Methods.value)
    test = _blocking(_Methods.test)
    wait = _blocking(_Methods.wait)
    set = _blocking(_Methods.set)
    toggle = _blocking(_Methods.toggle)
    bsr = _blocking(_Methods.bsr)
    pulse = _blocking(_Methods.pulse)
    release = _blocking(_Methods.release)
    safe = _blocking(_Methods.safe)
    feed = _blocking(_Methods.feed)
    clear = _blocking(_Methods.clear)
    count = _blocking(_Methods.count)
    preset = _blocking(_Methods.preset)
    send = _blocking(_Methods.send)
    recv = _blocking(_Methods.recv)
    mode = _blocking(_Methods.mode)
    info = _blocking(_Methods.info)
    status = _blocking(_Methods.status)
    check = _blocking(_Methods.check)
    reload = _blocking(_Methods.reload)
    reinit = _blocking(_Methods.reinit)
    hello = _blocking(_Methods.hello)
    watch = _blocking(_Methods.watch)

    def call(self, method: str, **params: object) -> Message:
        """Calls any method of the socket, and returns its result."""
        session = self._session
        failures: list[Error] = []
        if method == "hold":
            session.main_is_private = False
        elif method == "release":
            # One failed turn-off must not stop the others.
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

    @contextmanager
    def hold(
        self,
        values: Mapping[str, Setting] | None = None,
        /,
        *,
        reason: str | None = None,
        **more: Setting,
    ) -> Iterator[None]:
        """Keeps lines on for a `with` block; the daemon ends them if this process dies or stops.

        Blocks may nest and overlap: a line goes off when the last that has it ends. A line that is
        held False is kept off. Raises at the block's end if something ended its lines early.
        """
        session, wanted = self._session, _merged(values, more)
        hold = _Hold(session.caller())
        connection, refused = self._connection_for(hold), False
        try:
            with _renewing(connection):
                try:
                    params = _given(values=wanted, lease=_LEASE, reason=reason)
                    session.call(connection, "hold", params)
                except Error:
                    refused = True
                    raise
                yield
        finally:
            try:
                # Release even if interrupted during a dead time, or the lines would turn on later.
                if connection.hold is hold and not refused:
                    self._release_hold(connection, list(wanted))
            finally:
                with session.lock:
                    connection.hold = None
                    if connection is not session.main:
                        session.disconnect(connection)
                    session.drop_notices(hold)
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

    def _release_hold(self, connection: _Connection, names: list[str]) -> None:
        """Ends a hold: by name if the connection is shared, or else by releasing all that it has.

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

    def notices(
        self, timeout: float | None = None, *, deadline: float | None = None
    ) -> Iterator[tuple[str, Message]]:
        """Yields the daemon's notifications: ("event", {...}), ("lost", {...}) and others.

        With a `timeout`, it stops once nothing has come for that long. With a `deadline`, such as
        `time.monotonic() + 10`, it stops then however much comes. The rest waits for the next call.
        """
        session = self._session
        while (left := _time_for_notice(timeout, deadline)) >= 0:
            if not session.wait(session.has_notice, left):
                return
            if notice := session.take_notice():
                yield notice


class AsyncClient:
    """`Client` for asyncio. Make it in a coroutine, and share it among the tasks of that loop.

    Calls reach the daemon in the order in which they begin. Cancelling a task ends its own pulse,
    hold, wait, transfer or delayed turn-on, and no other task's. The task goes on once the daemon
    has turned its lines off, or after 2 s without an answer. A pulse with `detach` runs on, and
    a line that was pulsed off still comes back on time.

    Each call that is waiting, and each `hold`, uses one of the daemon's 256 connections.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._session, self.read_only = _open(_AsyncSession, path)

    async def __aenter__(self) -> AsyncClient:  # noqa: PYI034 (Self needs Python 3.11)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Disconnects, which ends what this client holds. Lines that it set stay as they are."""
        self._session.close()

    get = _awaitable(_Methods.get)
    value = _awaitable(_Methods.value)
    test = _awaitable(_Methods.test)
    wait = _awaitable(_Methods.wait)
    set = _awaitable(_Methods.set)
    toggle = _awaitable(_Methods.toggle)
    bsr = _awaitable(_Methods.bsr)
    pulse = _awaitable(_Methods.pulse)
    release = _awaitable(_Methods.release)
    safe = _awaitable(_Methods.safe)
    feed = _awaitable(_Methods.feed)
    clear = _awaitable(_Methods.clear)
    count = _awaitable(_Methods.count)
    preset = _awaitable(_Methods.preset)
    send = _awaitable(_Methods.send)
    recv = _awaitable(_Methods.recv)
    mode = _awaitable(_Methods.mode)
    info = _awaitable(_Methods.info)
    status = _awaitable(_Methods.status)
    check = _awaitable(_Methods.check)
    reload = _awaitable(_Methods.reload)
    reinit = _awaitable(_Methods.reinit)
    hello = _awaitable(_Methods.hello)
    watch = _awaitable(_Methods.watch)

    async def call(self, method: str, **params: object) -> Message:
        """Calls any method of the socket, and returns its result."""
        if method == "release":
            return await self._session.release(params)
        return await self._session.request(method, params)

    @asynccontextmanager
    async def hold(
        self,
        values: Mapping[str, Setting] | None = None,
        /,
        *,
        reason: str | None = None,
        **more: Setting,
    ) -> AsyncIterator[None]:
        """Keeps lines on for an `async with` block, as `Client.hold` does.

        The event loop renews the hold's lease. So the daemon also ends the hold if something blocks
        the loop for 3 s, when no task could react to an input any more.
        """
        session = self._session
        hold, is_cancelled = _Hold(session.caller()), False
        params = _given(values=_merged(values, more), lease=_LEASE, reason=reason)
        renewer = session.loop.create_task(session.renew(hold))
        try:
            try:
                await session.request("hold", params, hold)
            except Error:
                session.forget_hold(hold)
                raise
            yield
        except asyncio.CancelledError:
            is_cancelled = True
            raise
        finally:
            renewer.cancel()
            try:
                await session.end_hold(hold, is_cancelled)
            finally:
                session.drop_notices(hold)
        if not session.main.is_open:
            raise _error(session.main.why_closed)
        if hold.ended:
            raise Error(3, "cut_short", hold.ended)

    async def notices(
        self, timeout: float | None = None, *, deadline: float | None = None
    ) -> AsyncIterator[tuple[str, Message]]:
        """Yields the daemon's notifications, for `async for`, as `Client.notices` does."""
        session = self._session
        while (left := _time_for_notice(timeout, deadline)) >= 0:
            if not await session.until(session.has_notice, left):
                return
            if notice := session.take_notice():
                yield notice


def main(names: list[str]) -> int:
    """Prints the lines, and then each change. Returns the exit status."""
    try:
        with Client() as client:
            for name, value in client.watch(*names).items():
                print(name, value, flush=True)
            for method, params in client.notices():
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
