"""The client's methods, errors and notices."""

import asyncio
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest
from dio8255 import AsyncClient, Client, Error

pytestmark = pytest.mark.dio8255(config="../../bridges/plant.toml")
CARD = 'card.rack = { model = "pc-dio24", base = 0x210 }\n'


def failure(call, *arguments, **keywords):
    with pytest.raises(Error) as caught:
        call(*arguments, **keywords)
    return caught.value


def test_switching_moves_the_pins(dio8255_mock):
    plant = dio8255_mock.client
    plant.set({"speed": "0b0101"}, pump=True)
    assert plant.toggle("lamp") == {"lamp": True}
    plant.bsr("rack:C1", 1)
    plant.pulse("far", seconds=3600, detach=True)
    pins = dio8255_mock.pins("rack:A0", "rack:A1", "rack:CL", "big:1.B5")
    assert list(pins.values()) == [0, 1, 7, 1]
    plant.safe()
    assert not plant.test(far=True)
    plant.reinit("rack")
    assert plant.get("speed") == {"speed": 0}


@pytest.mark.parametrize(
    "kind",
    [float, Decimal, Fraction, numpy.uint8, numpy.int64, numpy.float32, numpy.longdouble, numpy.array],
)
def test_a_whole_number_of_any_type_is_taken(dio8255_mock, kind):
    plant = dio8255_mock.client
    plant.set(lamp=numpy.True_, pump=kind(1), speed=kind(7))
    assert plant.get("lamp", "pump", "speed") == {"lamp": True, "pump": True, "speed": 7}
    plant.set(lamp=numpy.mean([30.5, 31.0]) < 28, pump=kind(0))
    assert plant.get("lamp", "pump") == {"lamp": False, "pump": False}
    plant.preset(door=kind(40))
    assert plant.count() == {"door": 40}
    plant.bsr("rack:C3", kind(1))
    assert plant.wait({"speed": kind(15)}, timeout=kind(30))
    dio8255_mock.drive(dial=kind(3), door=numpy.True_)
    assert plant.test(dial=3, door=True)


def test_nothing_else_is_taken_for_a_whole_number(dio8255_mock):
    plant = dio8255_mock.client
    for value in [numpy.float32(0.5), Decimal("1.5"), numpy.array([1, 2]), 1j, object()]:
        failure(plant.set, speed=value)
    assert plant.get("speed") == {"speed": 0}


def test_counts_are_read_reset_and_preset(dio8255_mock):
    plant = dio8255_mock.client
    plant.preset(door=40)
    for value in [True, False, True]:
        dio8255_mock.drive(door=value)
    assert plant.count("door", reset=True) == {"door": 42}
    assert plant.count() == {"door": 0}


@pytest.mark.dio8255(
    text=CARD + 'line.fan = { pin = "A0", direction = "output" }\n'
    'watchdog.script = { lines = ["fan"], timeout = "10min" }'
)
def test_a_watchdog_is_fed_trips_and_is_cleared(dio8255_mock):
    plant = dio8255_mock.client
    plant.hello("the test", notices=True)
    plant.set(fan=True)
    for _ in range(2):
        dio8255_mock.advance(400)
        plant.feed("script")
    assert plant.test(fan=True)
    dio8255_mock.advance(600)
    assert failure(plant.set, fan=True).kind == "watchdog"
    plant.clear("script")
    notices = plant.notices(timeout=30)
    trips = [next(notices) for _ in range(2)]
    assert [(method, p["active"]) for method, p in trips] == [("trip", True), ("trip", False)]


@pytest.mark.dio8255(
    text=CARD + 'stream.keys = { port = "A", direction = "input" }\n'
    'stream.paper = { port = "B", direction = "output" }'
)
def test_streams_carry_bytes_beyond_one_request(dio8255_mock):
    plant, data = dio8255_mock.client, bytes(range(256)) * 200
    dio8255_mock.feed("keys", b"\xff")
    assert plant.recv("keys", 1) == b"\xff"
    assert failure(plant.recv, "keys", timeout=0.01).kind == "timeout"
    with ThreadPoolExecutor() as pool:
        printed = pool.submit(dio8255_mock.drain, "paper", len(data))
        cut = pool.submit(failure, plant.send, "paper", data + b"more")
        assert printed.result() == data
        plant.release()
        assert (cut.result().kind, cut.result().transferred) == ("cut_short", len(data))


def test_the_daemon_describes_itself(dio8255_mock):
    plant = dio8255_mock.client
    assert plant.info()["daemon"] == dio8255_mock.pid
    assert [plant.status(read=read)["lines"][0]["value"] for read in [True, False]] == [False, None]
    assert [line["name"] for line in plant.status("door")["lines"]] == ["door"]
    assert plant.mode(chip="big:1")[0]["directions"]["B"] == "out"
    assert plant.check() == plant.reload()


def test_release_by_name_reaches_every_block(dio8255_mock):
    plant = dio8255_mock.client
    with plant.hold(pump=True, lamp=True), plant.hold(lamp=True, far=True):
        plant.release("lamp")
        assert plant.test(pump=True, lamp=False, far=True)


def test_a_bad_request_spoils_nothing(dio8255_mock):
    plant = dio8255_mock.client
    with plant.hold(lamp=True):
        assert failure(plant.get, "x" * 70_000).kind == "usage"
        assert failure(plant.get, "\ud800").kind == "usage"
        assert failure(plant.set, speed=float("nan")).kind == "usage"
        assert failure(plant.call, "nothing").code == -32601
        assert failure(plant.pulse, "pump", seconds=-1).code != 0
        error = pickle.loads(pickle.dumps(failure(plant.set, door=True)))
        assert (error.code, error.kind, "door" in str(error)) == (3, "input", True)
        assert plant.test(lamp=True, pump=False)


def test_a_second_thread_can_cut_a_pulse_short(dio8255_mock):
    plant = dio8255_mock.client
    with ThreadPoolExecutor() as pool:
        pulse = pool.submit(failure, plant.pulse, "pump", seconds=600)
        assert plant.wait({"pump": True}, timeout=30)
        plant.set(pump=False)
        assert pulse.result(30).kind == "cut_short"


def test_a_signal_handler_can_cut_a_pulse_short(dio8255_mock):
    plant = dio8255_mock.client

    def interrupt():
        with Client() as other:
            other.wait({"pump": True})
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, lambda *_: plant.set(pump=False))
    with ThreadPoolExecutor() as pool:
        pool.submit(interrupt)
        assert failure(plant.pulse, "pump", seconds=30).kind == "cut_short"
    signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("end", [lambda mock: mock.client.close(), lambda mock: mock.stop()])
def test_every_waiting_thread_learns_that_the_connection_ended(dio8255_mock, end):
    plant = dio8255_mock.client
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(failure, plant.wait, {"door": True}) for _ in range(2)]
        waits.append(pool.submit(failure, next, plant.notices()))
        plant.info()
        end(dio8255_mock)
        assert [wait.result(30).kind for wait in waits] == ["daemon_lost"] * 3


def test_a_default_timeout_for_sockets_changes_nothing(dio8255_mock):
    socket.setdefaulttimeout(0.001)
    try:
        with Client() as plant:
            plant.pulse("lamp", seconds=0.05)
            assert plant.test(lamp=False)
    finally:
        socket.setdefaulttimeout(None)


def test_a_flood_of_events_is_bounded_and_hides_no_early_end(dio8255_mock):
    plant = dio8255_mock.client
    pins = [f"rack:C{bit}" for bit in range(4)]
    plant.watch(*pins)
    with pytest.raises(Error, match="pump"), plant.hold(pump=True):
        plant.set(pump=False)
        for _ in range(2101):
            plant.toggle("speed")
    notices = list(plant.notices(timeout=0.2))
    events = [params for method, params in notices if method == "event"]
    lost = sum(params["count"] for method, params in notices if method == "lost")
    assert len(events) < 300 and len(events) + lost == 4 * 2101
    assert {event["name"]: event["value"] for event in events} == dict.fromkeys(pins, 1)


def test_results_have_values_and_times(dio8255_mock):
    plant = dio8255_mock.client
    before = plant.info()["monotonic_ns"]
    results = [
        plant.set(lamp=True),
        plant.toggle("lamp"),
        plant.pulse({"speed": numpy.uint8(9)}, seconds=0.001),
        plant.pulse("lamp", seconds=0.001, every=0.05, times=2),
    ]
    times = [before, *(result.monotonic_ns for result in results), plant.info()["monotonic_ns"]]
    assert times == sorted(set(times))
    assert results[:2] == [{"lamp": True}, {"lamp": False}]
    assert abs(time.time() - results[0].time.timestamp()) < 600
    assert [change.value for change in dio8255_mock.history("lamp")][-6:] == [True, False] * 3
    assert (plant.value("lamp"), plant.value("speed")) == (False, 0)
    assert pickle.loads(pickle.dumps(results[0])).time == results[0].time


def test_wait_takes_keywords_any_and_edge(dio8255_mock):
    plant = dio8255_mock.client
    plant.set(lamp=True)
    assert plant.wait(lamp=True, pump=True, any=True) == {"lamp": True}
    assert plant.wait(lamp=True, pump=True, timeout=0.01) is False
    assert plant.wait(lamp=True, edge=True, timeout=0.01) is False
    assert plant.wait(values={"lamp": True}) and plant.wait({"lamp": True}, 30)


def test_a_deadline_ends_notices_that_keep_coming(dio8255_mock):
    plant = dio8255_mock.client
    plant.watch("lamp")
    plant.toggle("lamp")
    deadline = time.monotonic() + 0.2
    for _ in plant.notices(timeout=30, deadline=deadline):
        plant.toggle("lamp")
    assert time.monotonic() >= deadline
    assert len(list(plant.notices(timeout=0))) == 1
    assert list(plant.notices(deadline=time.monotonic() + 0.01)) == []


@pytest.mark.dio8255(text='card.rack = { model = "cio-dio48", base = 0x300 }')
def test_errors_name_arguments_and_a_chip_is_a_number(dio8255_mock):
    plant = dio8255_mock.client
    assert "chip=NUMBER" in str(failure(plant.mode, 0x80))
    for chip in [1, 1.0, numpy.int8(1)]:
        assert [shown["chip"] for shown in plant.mode(chip=chip)] == [1]
    plant.mode(0x80, chip=0)
    plant.set(A=1)
    assert "add force=True" in str(failure(plant.mode, 0x82, chip=0))
    assert "seconds=-1" in str(failure(plant.pulse, "A1", seconds=-1))
    assert "timeout='soon'" in str(failure(plant.wait, A=1, timeout="soon"))
    assert "--" not in str(failure(plant.pulse, A1=1, seconds=1, times=2))
    assert "--force" in str(failure(plant.get, "--force"))


WRITER = """
from dio8255 import Client
with Client() as plant:
    plant.hello("rig")
    with plant.hold(pump=True), plant.hold(lamp=True, reason="a test"):
        pass
"""


def test_the_log_names_the_script_its_parent_and_the_reason(dio8255_mock, tmp_path):
    (tmp_path / "soak.py").write_text(WRITER)
    (tmp_path / "nightly.sh").write_text('"$1" soak.py\nexit')
    subprocess.run(["sh", "nightly.sh", sys.executable], cwd=tmp_path, check=True)
    lamp = dio8255_mock.client.status("lamp", explain=True)["lines"][0]["explanation"]
    cause = lamp["last_turn_on"]["cause"]
    assert '"rig" program "soak.py" parent "nightly.sh"' in cause
    assert cause.endswith('reason "a test"')


READER = """
from dio8255 import Client, Error
try:
    with Client() as plant:
        print(plant.read_only, plant.get("lamp"))
        with plant.hold(lamp=True):
            print("held")
except Error as error:
    print(error.code, error.kind)
"""


def test_a_client_that_is_denied_may_still_read(dio8255_mock):
    # Root is denied too, once it has given up its right to ignore a file's mode.
    humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    command = [*humble, sys.executable, "-c", READER]
    dio8255_mock.socket.chmod(0)
    said = subprocess.check_output(command, text=True)
    assert said == "True {'lamp': False}\n4 permission\n"
    dio8255_mock.socket.with_name("dio8255-read.sock").chmod(0)
    assert subprocess.check_output(command, text=True) == "4 permission\n"


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_the_mock_variable_refuses_a_daemon_that_is_no_mock(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def pretend():
        methods = []
        with listener.accept()[0] as stream, stream.makefile() as lines:
            for request in map(json.loads, lines):
                if "id" in request:
                    methods.append(request["method"])
                    reply = {"jsonrpc": "2.0", "id": request["id"], "result": {"mock": False}}
                    stream.sendall(json.dumps(reply).encode() + b"\n")
        return methods

    async def connect():
        if closing := kind("real.sock").close():
            await closing

    with socket.socket(socket.AF_UNIX) as listener, ThreadPoolExecutor() as threads:
        listener.bind("real.sock")
        listener.listen()
        monkeypatch.setenv("DIO8255_MOCK", "1")
        asked = threads.submit(pretend)
        error = failure(asyncio.run, connect())
        assert (error.code, asked.result()) == (2, ["info"])
        assert "drives real cards" in str(error)

        monkeypatch.setenv("DIO8255_MOCK", "0")
        asked = threads.submit(pretend)
        asyncio.run(connect())
        assert asked.result() == []
