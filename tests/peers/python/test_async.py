"""AsyncClient: the methods of Client, and a cancellation that ends only its own task's outputs."""

import asyncio
import functools
import inspect
import time

import pytest
from dio8255 import AsyncClient, Client, Error

pytestmark = pytest.mark.dio8255(config="../../bridges/plant.toml")


def with_client(test):
    """Runs a coroutine that takes an AsyncClient and the mock as a test."""

    async def run(mock):
        async with AsyncClient() as plant:
            await asyncio.wait_for(test(plant, mock), 60)

    def wrapper(dio8255_mock):
        asyncio.run(run(dio8255_mock))

    functools.update_wrapper(wrapper, test)
    del wrapper.__wrapped__
    return wrapper


async def start(coroutine):
    """A task whose first call is ahead of any that the test makes next."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    return task


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


async def hold_for_ever(plant, **values):
    async with plant.hold(values):
        await asyncio.Event().wait()


def test_both_clients_have_the_same_documented_methods():
    names = [name for name in vars(Client) if name[0] != "_"]
    assert sorted(names) == sorted(name for name in vars(AsyncClient) if name[0] != "_")
    for name in names:
        ours, theirs = getattr(AsyncClient, name), getattr(Client, name)
        assert inspect.signature(ours).parameters == inspect.signature(theirs).parameters
        assert ours.__doc__ and theirs.__doc__
        assert inspect.iscoroutinefunction(ours) == (name not in ["hold", "notices"])


@with_client
async def test_calls_give_results_errors_and_notices(plant, mock):
    assert await plant.watch("lamp") == {"lamp": False}
    assert await plant.set(lamp=True) == {"lamp": True}
    assert await plant.value("lamp") is True
    assert await plant.wait(door=True, timeout=0.01) is False
    for values, kind in [({"door": True}, "input"), ({"speed": object()}, "usage")]:
        with pytest.raises(Error) as caught:
            await plant.set(values)
        assert caught.value.kind == kind
    notices = [notice async for notice in plant.notices(deadline=time.monotonic() + 0.2)]
    assert [(method, params["value"]) for method, params in notices] == [("event", True)]


@with_client
async def test_cancelling_ends_that_tasks_pulse_hold_or_wait_and_no_other(plant, mock):
    tasks = {
        "speed": await start(plant.pulse(speed=9, seconds=600)),
        "pump": await start(plant.pulse("pump", seconds=600)),
        "lamp": await start(hold_for_ever(plant, lamp=True)),
        "forward": await start(hold_for_ever(plant, forward=True)),
    }
    waits = [await start(plant.wait(door=True)) for _ in range(2)]
    await plant.pulse("far", seconds=600, detach=True)
    expected = {"speed": 9, "pump": True, "lamp": True, "forward": True, "far": True}
    await cancel(waits[0])
    for name, task in tasks.items():
        assert mock.client.get(*expected) == expected
        await cancel(task)
        expected[name] = 0
    assert mock.client.get(*expected) == expected
    mock.drive(door=True)
    assert await waits[1] == {"door": True}


@with_client
async def test_a_task_that_is_cancelled_at_any_step_leaves_nothing_on(plant, mock):
    for steps in range(12):
        for coroutine in [plant.pulse(speed=9, seconds=600), hold_for_ever(plant, speed=9)]:
            task = await start(coroutine)
            for _ in range(steps):
                await asyncio.sleep(0)
            await cancel(task)
            assert mock.client.value("speed") == 0


@with_client
async def test_a_cancelled_turn_on_never_comes_after_its_dead_time(plant, mock):
    await plant.set(forward=True)
    await plant.set(forward=False)
    for coroutine in [plant.set(reverse=True), hold_for_ever(plant, reverse=True)]:
        task = await start(coroutine)
        assert "start" in [timer["kind"] for timer in (await plant.status())["timers"]]
        await cancel(task)
    mock.advance(7200)
    assert True not in [change.value for change in mock.history("reverse")]


@with_client
async def test_many_calls_at_once_keep_their_order(plant, mock):
    results = await asyncio.gather(*(plant.set(speed=number % 16) for number in range(600)))
    times = [result.monotonic_ns for result in results]
    assert times == sorted(times) and await plant.value("speed") == 599 % 16


@with_client
async def test_holds_nest_and_report_an_early_end_or_a_refusal(plant, mock):
    async with plant.hold(lamp=True, forward=True):
        async with plant.hold(lamp=True):
            pass
        with pytest.raises(Error, match="interlock"):
            await hold_for_ever(plant, reverse=True)
        with pytest.raises(Error, match="pump"):
            async with plant.hold(pump=True):
                await plant.set(pump=False)
        assert await plant.test(lamp=True, forward=True)
    assert await plant.test(lamp=False, forward=False)
    assert [notice async for notice in plant.notices(timeout=0)] == []


@with_client
async def test_release_reaches_every_task(plant, mock):
    pulse = await start(plant.pulse("pump", seconds=600))
    async with plant.hold(lamp=True):
        await plant.release()
        assert await plant.test(pump=False, lamp=False)
    with pytest.raises(Error, match="pump"):
        await pulse


@with_client
async def test_a_lease_lasts_while_the_loop_runs_and_ends_when_it_is_blocked(plant, mock):
    with pytest.raises(Error, match="lease"):
        async with plant.hold(lamp=True):
            assert not await plant.wait(lamp=False, timeout=4)
            assert mock.client.wait(lamp=False, timeout=30)


@with_client
async def test_every_task_learns_that_the_daemon_has_gone(plant, mock):
    tasks = [await start(plant.wait(door=True)), await start(plant.notices().__anext__())]
    await plant.info()
    mock.stop()
    errors = await asyncio.gather(*tasks, plant.info(), return_exceptions=True)
    assert [error.kind for error in errors] == ["daemon_lost"] * 3
