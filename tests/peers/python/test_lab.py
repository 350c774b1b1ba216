"""examples/lab, as written, with this test as the participant."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest

LAB = Path(__file__).parents[3] / "examples/lab"
pytestmark = pytest.mark.dio8255(config=LAB / "config.toml")


def test_each_code_is_sent_and_each_press_is_timed_from_it(dio8255_mock):
    plant = dio8255_mock.client
    plant.watch()
    notices = plant.notices(timeout=30)

    def next_event(name, value):
        event = next(notices)[1]
        assert (event["name"], event["value"]) == (name, value)
        return event["monotonic_ns"]

    trials = [(17, "left"), (34, "right"), (129, "right"), (255, "left")]
    limits = []
    command = [sys.executable, LAB / "experiment.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as experiment:
        try:
            earliest = plant.info()["monotonic_ns"]
            for code, button in trials:
                latest = next_event("trigger", code)
                next_event("trigger", 0)
                dio8255_mock.drive({button: True})
                press = next_event(button, True)
                # An event has the time of the press, before the debounce time. The code was written
                # after the buttons were let go, and before it was reported.
                limits.append(((press - latest) / 1e6, (press - earliest) / 1e6))
                dio8255_mock.drive({button: False})
                earliest = next_event(button, False) + 20_000_000
            rows = list(csv.DictReader(experiment.communicate(timeout=30)[0].splitlines()))
        finally:
            experiment.kill()
    assert experiment.returncode == 0
    assert [(int(row["code"]), row["button"]) for row in rows] == trials
    for row, (least, most) in zip(rows, limits):
        assert least - 0.1 <= float(row["reaction_ms"]) <= most + 0.1
    assert dio8255_mock.pins("A") == {"A": 0}


def test_the_script_is_short_and_keeps_no_time():
    script = (LAB / "experiment.py").read_text()
    assert len(script.splitlines()) < 60 and "sleep" not in script.split('"""', 2)[2]
