"""`bridge mqtt` against a real Home Assistant. Run it with tests/peers/home-assistant."""

import asyncio
import contextlib
import os
import sys
import tempfile
import time
import traceback

from home_assistant_rig import Rig, until
from homeassistant.const import __version__
from homeassistant.exceptions import HomeAssistantError
from homeassistant.helpers import entity_registry

PUMP, DOOR = "switch.shed_well_pump", "binary_sensor.shed_door"
REFUSAL = "sensor.shed_last_refusal"
OUTPUTS = ["well_pump", "open", "shut", "heater", "fan"]
AT_REST = {
    **{f"switch.shed_{name}": "off" for name in OUTPUTS},
    **{f"sensor.shed_{name}_starts": "0" for name in OUTPUTS},
    **{f"sensor.shed_{name}_hours": "0.00" for name in OUTPUTS},
    **{f"binary_sensor.shed_{name}": "off" for name in ["fan_aux", "door", "water"]},
    **{f"binary_sensor.shed_{name}_trip": "off" for name in ["control", "fan"]},
    **{f"button.shed_{name}_clear": "unknown" for name in ["control", "fan"]},
    "binary_sensor.shed_card_rack_fault": "off",
    "binary_sensor.shed_fault": "off",
    "sensor.shed_water_count": "0",
    "number.shed_volts": "0.0",
    "sensor.shed_dial": "15",
    REFUSAL: "unknown",
}


async def expect_rest(rig):
    await until(lambda: f"the plant at rest, in {rig.states()}", lambda: rig.states() == AT_REST)


async def expect_refusal(rig, name, kind):
    await until(
        lambda: f"a refusal of {name}",
        lambda: [rig.attributes(REFUSAL).get(key) for key in ["name", "kind"]] == [name, kind],
    )
    assert rig.states()[REFUSAL].startswith(f"{name}: ")


async def ordinary(rig):
    registry = entity_registry.async_get(rig.hass)
    for entity, unique_id in [(PUMP, "pump/state"), ("sensor.shed_water_count", "water/count")]:
        assert registry.async_get(entity).unique_id == f"dio8255/shed/{unique_id}"
    for entity, labels in {
        PUMP: ["outlet", None],
        DOOR: ["door", None],
        "sensor.shed_water_count": ["water", "L"],
        "number.shed_volts": ["voltage", "V"],
        "sensor.shed_well_pump_hours": ["duration", "h"],
    }.items():
        attributes = rig.attributes(entity)
        assert [attributes.get(key) for key in ["device_class", "unit_of_measurement"]] == labels

    await rig.call(PUMP, "turn_on")
    await rig.expect(PUMP, "on")
    assert rig.dio("sim pins A0") == "A0=1"
    rig.dio("sim advance 90min")
    await rig.call(PUMP, "toggle")
    await rig.expect(PUMP, "off")
    await rig.expect("sensor.shed_well_pump_starts", "1")
    await rig.expect("sensor.shed_well_pump_hours", "1.50")
    await rig.call("number.shed_volts", "set_value", value=6.5)
    await rig.expect("number.shed_volts", "6.5")
    assert rig.dio("get volts") == "volts=13"
    rig.dio("sim drive door=on water=on dial=5")
    await rig.expect(DOOR, "on")
    await rig.expect("sensor.shed_water_count", "10")
    await rig.expect("sensor.shed_dial", "5")

    await rig.call("switch.shed_open", "turn_on")
    await rig.call("switch.shed_shut", "turn_on")
    await expect_refusal(rig, "shut", "interlock")
    assert rig.states()["switch.shed_shut"] == "off"
    await rig.call("switch.shed_open", "turn_off")
    await rig.expect("switch.shed_open", "off")

    rig.dio("sim fault absent")
    for entity in ["binary_sensor.shed_card_rack_fault", "binary_sensor.shed_fault"]:
        await rig.expect(entity, "on")
        assert "rack" in rig.attributes(entity)["message"]
    await rig.expect(DOOR, "unknown")
    rig.dio("sim fault none")
    rig.dio("reinit")
    await rig.expect("binary_sensor.shed_fault", "off")
    await rig.expect(DOOR, "on")

    rig.config.write_text(rig.config.read_text().replace("heater", "lamp"))
    rig.dio("reload")
    await rig.expect("switch.shed_lamp", "off")
    for entity in ["switch.shed_heater", "sensor.shed_heater_hours"]:
        await rig.expect(entity, None)
    rig.stop("daemon")
    await rig.expect_all_unavailable()
    await rig.start_daemon()
    await rig.expect(DOOR, "on")
    rig.stop("bridge", kill=True)
    await rig.expect_all_unavailable()
    rig.start_bridge()
    await rig.expect("binary_sensor.shed_well_pump", "off")
    for entity in [PUMP, REFUSAL, "button.shed_control_clear"]:
        await rig.expect(entity, None)
    assert rig.complaints.take() == []

    await rig.hass.async_stop()
    await rig.start_home_assistant()
    await rig.expect(DOOR, "on")


async def trip(rig):
    for line, name, kind in [("heater", "control", "watchdog"), ("fan", "fan", "feedback")]:
        switch, alarm = f"switch.shed_{line}", f"binary_sensor.shed_{name}_trip"
        await rig.call(switch, "turn_on")
        await rig.expect(switch, "on")
        rig.dio("sim advance 61min")
        await rig.expect(alarm, "on")
        await rig.expect(switch, "off")
        await rig.call(switch, "turn_on")
        await expect_refusal(rig, line, kind)
        await rig.call(f"button.shed_{name}_clear", "press")
        await rig.expect(alarm, "off")
        assert rig.dio(f"get {line}") == f"{line}=off"
        await rig.call(switch, "turn_on")
        await rig.expect(switch, "on")
        await rig.call(switch, "turn_off")
        await rig.expect(switch, "off")
    assert rig.complaints.take() == []


async def outage(rig):
    """Commands that Home Assistant sends into a dead network do not act when that is back."""
    rig.dio("sim history --clear")
    rig.cable.is_cut = True
    with contextlib.suppress(HomeAssistantError):
        await asyncio.gather(
            rig.call(PUMP, "turn_on"), rig.call("number.shed_volts", "set_value", value=3)
        )
    await until(
        lambda: "the commands to be sent",
        lambda: b"pump/set" in rig.cable.lost and b"volts/set" in rig.cable.lost,
    )
    rig.cable.reset()
    await rig.expect_all_unavailable()
    rig.cable.is_cut = False
    await rig.await_birth()
    # It follows anything that Home Assistant sends again.
    await rig.expect("switch.shed_open", "off")
    await rig.call("switch.shed_open", "turn_on")
    await rig.expect("switch.shed_open", "on")
    assert [move.split()[1] for move in rig.dio("sim history").splitlines()] == ["A1=1"]


async def power_loss(rig):
    """The broker and the bridge die together, so no last will is published."""
    saved = rig.folder / "mosquitto.db"
    for keeps_its_messages, restarts in [(True, False), (False, False), (True, True)]:
        began = time.time()
        await until(
            lambda: "the broker to save its messages",
            lambda began=began: saved.exists() and saved.stat().st_mtime > began + 1,
        )
        rig.stop("broker", "bridge", kill=True)
        await rig.expect_all_unavailable()
        if not keeps_its_messages:
            saved.unlink()
        rig.dio("sim drive door=on")
        await rig.start_broker()
        if restarts:
            await rig.hass.async_stop()
            await rig.start_home_assistant()
        else:
            await rig.await_birth()
        await rig.expect_all_unavailable()
        await asyncio.sleep(3)
        assert rig.states() == dict.fromkeys(AT_REST, "unavailable")
        rig.start_bridge("--write")
        await rig.expect(DOOR, "on")
        rig.dio("sim drive door=off")
        await expect_rest(rig)


SCENARIOS = {scenario.__name__: scenario for scenario in [ordinary, trip, outage, power_loss]}


async def passes(binary, scenario):
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(binary, folder)
        try:
            await rig.start()
            await expect_rest(rig)
            assert rig.complaints.take() == []
            await scenario(rig)
        except AssertionError:
            traceback.print_exc(file=sys.stdout)
            rig.report()
            return False
        finally:
            await rig.close()
    return True


def main(binary, *names):
    if unknown := set(names) - set(SCENARIOS):
        sys.exit(f"there is no scenario {unknown.pop()}; there are {', '.join(SCENARIOS)}")
    failed = False
    for name in names or SCENARIOS:
        began = time.monotonic()
        ok = asyncio.run(passes(os.path.abspath(binary), SCENARIOS[name]))
        verdict, seconds = "ok" if ok else "FAILED", time.monotonic() - began
        print(f"Home Assistant {__version__}: {name} {verdict} in {seconds:.0f} s", flush=True)
        failed |= not ok
    sys.exit(int(failed))


if __name__ == "__main__":
    main(*sys.argv[1:])
