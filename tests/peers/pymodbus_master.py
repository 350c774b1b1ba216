"""pymodbus as a master of tests/bridges/plant.toml. Usage: pymodbus_master.py PORT SCENE"""

import subprocess
import sys

from pymodbus.client import ModbusTcpClient

WATCHDOG = 60000


def dio8255(words):
    return subprocess.check_output(["dio8255", *words.split()], text=True).split()


def connect(host="127.0.0.1"):
    port = int(sys.argv[1])
    master = ModbusTcpClient(
        "127.0.0.1", port=port, source_address=(host, 0), timeout=30, retries=0
    )
    assert master.connect()
    return master


def ok(response):
    assert not response.isError(), response
    return response


def refused(response, code):
    assert response.isError() and response.exception_code == code, response


def functions():
    master = connect()
    ok(master.write_coil(0, True))
    assert dio8255("get pump") == ["pump=on"]
    ok(master.write_coils(0, [False, True, True]))
    for unit in (0, 1, 255):
        coils = ok(master.read_coils(0, count=4, device_id=unit))
        assert coils.bits[:4] == [False, True, True, False]
    dio8255("sim drive door=on float=off dial=9")
    dio8255("wait door=on float=off dial=9")
    assert ok(master.read_discrete_inputs(8, count=3)).bits[:3] == [True, False, False]
    assert ok(master.read_input_registers(20)).registers == [9]
    count = ok(master.read_input_registers(20016, count=2)).registers
    assert master.convert_from_registers(count, master.DATATYPE.UINT32) == 1
    ok(master.write_register(16, 7))
    assert ok(master.read_holding_registers(16)).registers == [7]
    ok(master.write_registers(16, [12]))

    refused(master.read_exception_status(), 1)
    refused(master.read_device_information(), 1)
    refused(master.mask_write_register(address=16, and_mask=0, or_mask=0), 1)
    refused(master.read_coils(500), 2)
    refused(master.write_register(16, 16), 4)
    refused(master.write_coils(0, [True, False, True, True]), 4)
    assert dio8255("get pump lamp reverse") == ["pump=off", "lamp=off", "reverse=off"]


def watchdog():
    plc, panel, stranger = connect(), connect("127.0.0.2"), connect("127.0.0.9")

    def poll(master):
        """Reads for two hours, and says whether the watchdog has tripped."""
        for _ in range(3):
            ok(master.read_coils(0, count=2))
            ok(master.read_coils(0, count=2))
            dio8255("sim advance 40min")
        return ok(master.read_discrete_inputs(WATCHDOG)).bits[0]

    ok(plc.write_coil(WATCHDOG, True))
    ok(plc.write_coils(0, [True, True]))
    assert not poll(plc)
    assert poll(stranger)
    refused(stranger.write_coil(WATCHDOG, True), 1)

    refused(plc.write_coils(0, [False, True]), 4)
    assert dio8255("get pump lamp") == ["pump=off", "lamp=off"]
    # Another host's 0 makes no edge for the one that holds its coil at 1.
    ok(panel.write_coil(WATCHDOG, False))
    refused(plc.write_coil(WATCHDOG, True), 4)
    ok(panel.write_coil(WATCHDOG, True))
    assert dio8255("get lamp") == ["lamp=off"]
    ok(plc.write_coils(0, [False, True]))


{"functions": functions, "watchdog": watchdog}[sys.argv[2]]()
print("done")
