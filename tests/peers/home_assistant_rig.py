"""A mock daemon, its MQTT bridge, mosquitto and Home Assistant's core, all on loopback."""

import asyncio
import contextlib
import getpass
import logging
import os
import socket
import subprocess
import time
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component

DEADLINE = 60
LOOPBACK = "127.0.0.1"


async def until(what, condition):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what()}"
        await asyncio.sleep(0.02)


def answers(family, address):
    with socket.socket(family) as probe:
        return probe.connect_ex(address) == 0


class Complaints(logging.Handler):
    """Home Assistant's warnings, which is how it tells of a message that it cannot use."""

    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []

    def emit(self, record):
        self.lines.append(self.format(record))

    def take(self):
        lines, self.lines = self.lines, []
        return lines


class Cable:
    """Home Assistant's way to the broker. While it is cut, what is sent is lost in silence."""

    def __init__(self, broker_port):
        self.broker_port, self.is_cut, self.ends = broker_port, False, []
        self.lost = b""

    async def lay(self):
        self.server = await asyncio.start_server(self.carry, LOOPBACK, 0)
        self.port = self.server.sockets[0].getsockname()[1]

    async def carry(self, reader, writer):
        self.ends.append(writer)
        with contextlib.suppress(OSError), contextlib.closing(writer):
            if not self.is_cut:
                far_reader, far_writer = await asyncio.open_connection(LOOPBACK, self.broker_port)
                self.ends.append(far_writer)
                await asyncio.gather(self.copy(reader, far_writer), self.copy(far_reader, writer))

    async def copy(self, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                if self.is_cut:
                    self.lost += data
                else:
                    writer.write(data)

    def reset(self):
        while self.ends:
            self.ends.pop().transport.abort()


class Rig:
    def __init__(self, binary, folder):
        self.binary, self.folder = binary, Path(folder)
        self.config = self.folder / "config.toml"
        self.config.write_text(Path(__file__).with_name("home_assistant.toml").read_text())
        self.environment = {
            "PATH": os.environ["PATH"],
            "DIO8255_MOCK": "1",
            "DIO8255_CONFIG": str(self.config),
            "DIO8255_RUN_DIR": str(self.folder / "run"),
        }
        with socket.create_server((LOOPBACK, 0)) as free:
            self.port = free.getsockname()[1]
        self.cable, self.complaints = Cable(self.port), Complaints()
        self.processes, self.hass = {}, None

    async def start(self):
        logging.getLogger().handlers = [self.complaints]
        await self.start_broker()
        await self.start_daemon()
        self.start_bridge("--write")
        await self.cable.lay()
        await self.start_home_assistant()

    async def close(self):
        if self.hass:
            await self.hass.async_stop(force=True)
        self.cable.reset()
        self.stop(*self.processes)

    def spawn(self, name, *words):
        with open(self.folder / f"{name}.log", "a") as log:
            self.processes[name] = subprocess.Popen(
                words, env=self.environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def stop(self, *names, kill=False):
        """Ends processes, in this order."""
        for name in names:
            process = self.processes.pop(name)
            process.kill() if kill else process.terminate()
            process.wait()

    def dio(self, words):
        command = [self.binary, *words.split()]
        return subprocess.check_output(
            command, env=self.environment, text=True, timeout=DEADLINE
        ).strip()

    async def start_broker(self):
        settings = self.folder / "mosquitto.conf"
        settings.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} {LOOPBACK}\nallow_anonymous true\n"
            f"persistence true\npersistence_location {self.folder}/\nautosave_interval 1\n"
        )
        self.spawn("broker", "mosquitto", "-c", settings)
        await until(lambda: "the broker", lambda: answers(socket.AF_INET, (LOOPBACK, self.port)))

    async def start_daemon(self):
        self.spawn("daemon", self.binary, "serve")
        path = str(self.folder / "run/mock/dio8255.sock")
        await until(lambda: "the daemon", lambda: answers(socket.AF_UNIX, path))

    def start_bridge(self, *flags):
        place = ["--broker", f"{LOOPBACK}:{self.port}", "--node", "shed"]
        self.spawn("bridge", self.binary, "bridge", "mqtt", *place, *flags)

    async def start_home_assistant(self):
        """Starts the core with the MQTT integration alone, and waits for its birth message."""
        home = self.folder / "home"
        home.mkdir(exist_ok=True)
        (home / "configuration.yaml").touch()
        hass = self.hass = core.HomeAssistant(str(home))
        hass.config.skip_pip = True
        loader.async_setup(hass)
        hass.config_entries = config_entries.ConfigEntries(hass, {})
        await loader.async_get_custom_components(hass)
        await bootstrap.async_load_base_functionality(hass)
        # The integration asks for these, and setting them up would serve a web port.
        hass.config.components.update(["http", "file_upload"])
        assert await async_setup_component(hass, "homeassistant", {})
        if not hass.config_entries.async_entries("mqtt"):
            await hass.config_entries.async_add(self.broker_entry())
        assert await async_setup_component(hass, "mqtt", {})
        from homeassistant.components import mqtt

        self.births = []
        note_birth = core.callback(lambda message: self.births.append(message.payload))
        await mqtt.async_subscribe(hass, "homeassistant/status", note_birth)
        await hass.async_start()
        await self.await_birth()

    def broker_entry(self):
        return config_entries.ConfigEntry(
            domain="mqtt",
            title="mosquitto",
            data={"broker": LOOPBACK, "port": self.cable.port, "protocol": "5"},
            options={},
            source=config_entries.SOURCE_USER,
            version=2,
            minor_version=1,
            unique_id=None,
            discovery_keys={},
            subentries_data=(),
        )

    async def await_birth(self):
        await until(lambda: "the birth message", lambda: "online" in self.births)
        self.births.clear()

    def states(self):
        return {state.entity_id: state.state for state in self.hass.states.async_all()}

    def attributes(self, entity):
        return self.hass.states.get(entity).attributes

    async def expect(self, entity, wanted):
        """Waits for an entity's state; None for no such entity."""
        await until(
            lambda: f"{entity} to be {wanted}, in {self.states()}",
            lambda: self.states().get(entity) == wanted,
        )

    async def expect_all_unavailable(self):
        await until(
            lambda: f"all of {self.states()} to be unavailable",
            lambda: set(self.states().values()) == {"unavailable"},
        )

    async def call(self, entity, service, **data):
        domain = entity.partition(".")[0]
        await self.hass.services.async_call(
            domain, service, {"entity_id": entity, **data}, blocking=True
        )

    def report(self):
        for log in sorted(self.folder.glob("*.log")):
            print(f"--- {log.name}", *log.read_text().splitlines()[-15:], sep="\n")
        print("--- Home Assistant", *self.complaints.take(), sep="\n")
