"""A hold ends when its own block does, and not before."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from dio8255 import Client, Error

pytestmark = pytest.mark.dio8255(config="../../bridges/plant.toml")


@pytest.fixture
def plant(dio8255_mock):
    dio8255_mock.history(clear=True)
    return dio8255_mock.client


def moves(mock, *lines):
    return [(change.name, change.value) for change in mock.history(*lines)]


def until_timer(plant, kind):
    deadline = time.monotonic() + 30
    while kind not in [timer["kind"] for timer in plant.status()["timers"]]:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_an_inner_hold_leaves_the_outer_one(plant, dio8255_mock):
    with plant.hold(pump=True):
        with plant.hold(lamp=True):
            assert plant.test(pump=True, lamp=True)
        assert plant.test(pump=True, lamp=False)
    expected = [("pump", True), ("lamp", True), ("lamp", False), ("pump", False)]
    assert moves(dio8255_mock, "pump", "lamp") == expected


@pytest.mark.parametrize("inner", [{"lamp": True}, {"rack:A1": 1}, {"lamp": "on", "pump": True}])
def test_an_inner_hold_of_the_same_line_leaves_it_on(plant, dio8255_mock, inner):
    with plant.hold(lamp=True):
        with plant.hold(inner), plant.hold(inner):
            pass
        assert plant.test(lamp=True, pump=False)
    assert moves(dio8255_mock, "lamp") == [("lamp", True), ("lamp", False)]


def test_a_pin_without_a_line_gets_its_level_back_from_the_last_hold(plant, dio8255_mock):
    plant.set({"rack:A7": 1})
    dio8255_mock.history(clear=True)
    with plant.hold({"rack:A7": 0}):
        with plant.hold({"rack:A7": 0}):
            pass
        assert plant.test({"rack:A7": 0})
    assert [change.value for change in dio8255_mock.history()] == [0, 1]


def test_holds_may_end_in_any_order(plant, dio8255_mock):
    first, second, third = (plant.hold(lamp=True) for _ in range(3))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    third.__enter__()
    second.__exit__(None, None, None)
    assert plant.test(lamp=True)
    third.__exit__(None, None, None)
    assert moves(dio8255_mock, "lamp") == [("lamp", True), ("lamp", False)]


def test_an_exception_or_a_refusal_ends_only_its_own_block(plant):
    with plant.hold(forward=True):
        with pytest.raises(KeyError), plant.hold(lamp=True, forward=True):
            raise KeyError
        for refused in [{"reverse": True}, {"forward": True, "nothing": True}]:
            with pytest.raises(Error), plant.hold(refused):
                pytest.fail("the block ran")
        assert plant.test(forward=True, lamp=False)
    assert plant.test(forward=False)


def test_a_pulse_within_a_hold_leaves_it_on(plant, dio8255_mock):
    with plant.hold(lamp=True):
        plant.pulse("lamp", "pump", seconds=0.01)
        assert plant.test(lamp=True, pump=False)
    assert moves(dio8255_mock, "lamp") == [("lamp", True), ("lamp", False)]


def test_the_end_of_a_hold_leaves_another_threads_pulse(plant, dio8255_mock):
    with ThreadPoolExecutor() as pool:
        pulse = pool.submit(plant.pulse, "pump", seconds=600)
        assert plant.wait({"pump": True}, timeout=30)
        with plant.hold(lamp=True, pump=True):
            pass
        assert plant.test(pump=True, lamp=False)
        dio8255_mock.advance(600)
        pulse.result(30)


def test_the_end_of_a_hold_leaves_one_made_with_call(plant):
    plant.call("hold", values={"lamp": True})
    with plant.hold(lamp=True):
        pass
    assert plant.test(lamp=True)


def test_the_end_of_a_hold_leaves_one_made_with_call_within_it(plant):
    with plant.hold(lamp=True):
        plant.call("hold", values={"pump": True})
    assert plant.test(lamp=False, pump=True)


def test_threads_that_share_a_client_keep_their_holds(plant):
    def work(line):
        for _ in range(40):
            with plant.hold({line: True}):
                assert plant.get(line) == {line: True}

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, ["lamp", "pump", "far"] * 2))
    assert plant.test(lamp=False, pump=False, far=False)


@pytest.mark.parametrize("cut", ["pump", "lamp"])
def test_an_early_end_is_raised_by_the_block_that_had_the_line(plant, cut):
    raised = []
    try:
        with plant.hold(pump=True):
            try:
                with plant.hold(lamp=True):
                    plant.set({cut: False})
            except Error as error:
                raised.append(("lamp", error.kind))
    except Error as error:
        raised.append(("pump", error.kind))
    assert raised == [(cut, "cut_short")]
    assert list(plant.notices(timeout=0)) == []


def test_a_block_that_took_its_ended_notice_does_not_raise(plant, dio8255_mock):
    with plant.hold(pump=True), plant.hold(lamp=True):
        dio8255_mock.run("set", "lamp=off")
        method, params = next(plant.notices(timeout=30))
        assert (method, params["names"]) == ("ended", ["lamp"])


def test_a_watching_thread_does_not_hide_an_early_end(plant, dio8255_mock):
    with ThreadPoolExecutor() as pool:
        notice = pool.submit(next, plant.notices(timeout=30))
        with pytest.raises(Error, match="lamp"), plant.hold(pump=True), plant.hold(lamp=True):
            dio8255_mock.run("set", "lamp=off")
            assert notice.result()[0] == "ended"


def test_an_interrupted_start_never_comes_on(plant, dio8255_mock):
    plant.set(forward=True)
    plant.set(forward=False)

    def interrupt():
        until_timer(plant, "start")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with ThreadPoolExecutor() as pool:
        pool.submit(interrupt)
        with pytest.raises(KeyboardInterrupt), plant.hold(reverse=True):
            pytest.fail("the block ran")
    signal.signal(signal.SIGUSR1, before)
    dio8255_mock.advance(7200)
    assert moves(dio8255_mock, "reverse") == []


def test_release_ends_every_block(plant):
    with plant.hold(pump=True), plant.hold(lamp=True):
        plant.release()
        assert plant.test(pump=False, lamp=False)


def test_release_goes_on_past_a_line_that_does_not_go_off(plant, dio8255_mock):
    with suppress(Error), plant.hold(pump=True), plant.hold(forward=True):
        dio8255_mock.run("sim", "fault", "stuck", "rack:A2=high")
        with pytest.raises(Error) as caught:
            plant.release()
        pump = moves(dio8255_mock, "pump")
    assert caught.value.kind == "read_back"
    assert pump == [("pump", True), ("pump", False)]


def test_a_signal_handler_can_turn_off_while_another_thread_ends_a_hold(plant):
    may_end = threading.Event()

    def hold():
        with plant.hold(lamp=True):
            may_end.wait(30)

    plant.set(pump=True)
    with ThreadPoolExecutor() as pool:
        holder = pool.submit(hold)
        assert plant.wait({"lamp": True}, timeout=30)
        # A handler runs wherever its thread is, which may be under this lock.
        with plant._session.lock:
            may_end.set()
            time.sleep(0.2)
            plant.set(pump=False)
        holder.result(30)
    assert plant.test(pump=False, lamp=False)


def test_close_ends_every_block(plant):
    with pytest.raises(Error, match="closed"), plant.hold(pump=True), plant.hold(lamp=True):
        plant.close()
        with Client() as other:
            went_off = other.wait({"pump": False, "lamp": False}, timeout=30)
    assert went_off


def rename(mock, old, new):
    mock.config.write_text(mock.config.read_text().replace(f"line.{old}]", f"line.{new}]"))
    mock.client.reload()


def test_a_hold_ends_though_a_reload_took_its_name(plant, dio8255_mock):
    with ThreadPoolExecutor() as pool:
        pool.submit(plant.pulse, "far", seconds=600)
        assert plant.wait({"far": True}, timeout=30)
        with plant.hold(pump=True, lamp=True):
            rename(dio8255_mock, "lamp", "light")
        plant.set(far=False)
    assert plant.test(pump=False, light=False)


def test_a_hold_ends_though_reloads_gave_its_name_to_another_line(plant, dio8255_mock):
    with plant.hold(lamp=True):
        rename(dio8255_mock, "lamp", "light")
        rename(dio8255_mock, "far", "lamp")
    assert plant.test(light=False, lamp=False)


FORKS = """
import os, sys
from dio8255 import Client

def child_that_lingers():
    if os.fork() == 0:
        sys.stdin.read()
        os._exit(0)

plant = Client()
if sys.argv[1] == "before":
    child_that_lingers()
with plant.hold(pump=True), plant.hold(lamp=True):
    if sys.argv[1] == "within":
        child_that_lingers()
    if os.fork() == 0:
        sys.exit()
    print(os.wait()[1], flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("when", ["before", "within"])
def test_a_forked_child_neither_ends_a_hold_nor_prolongs_it(dio8255_mock, when):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", FORKS, when], **pipes) as parent:
        assert parent.stdout.readline() == b"0\n"
        assert dio8255_mock.client.test(pump=True, lamp=True)
        os.kill(parent.pid, signal.SIGKILL)
        assert dio8255_mock.client.wait({"pump": False, "lamp": False}, timeout=30)


STOPS = """
import sys
from dio8255 import Client, Error

try:
    with Client() as plant, plant.hold(pump=True), plant.hold(lamp=True):
        print("held", flush=True)
        sys.stdin.readline()
except Error as error:
    print(error.kind)
"""


def test_the_holds_of_a_stopped_program_end_and_it_is_told(dio8255_mock):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", STOPS], **pipes) as program:
        assert program.stdout.readline() == b"held\n"
        program.send_signal(signal.SIGSTOP)
        went_off = dio8255_mock.client.wait({"pump": False, "lamp": False}, timeout=20)
        program.send_signal(signal.SIGCONT)
        assert went_off
        assert program.communicate(b"\n")[0] == b"cut_short\n"


def test_holds_outlast_their_leases_while_another_call_waits(plant, dio8255_mock):
    with plant.hold(pump=True), plant.hold(lamp=True):
        assert not plant.wait({"door": True}, timeout=5)
        dio8255_mock.advance(60)
        assert plant.test(pump=True, lamp=True)
    for thread in threading.enumerate():
        if thread.name == "dio8255 lease":
            thread.join(30)
            assert not thread.is_alive()
