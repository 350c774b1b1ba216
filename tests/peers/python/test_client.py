"""The client's methods, errors and notices."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest
from dio8255 import Client, Error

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
