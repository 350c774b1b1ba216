#!/usr/bin/env python3
"""Sends a 5 ms trigger code for each trial, and times which of two buttons answers it.

It prints CSV, and needs NumPy, the dio8255 module and a daemon on config.toml. On the mock:

    export DIO8255_MOCK=1 DIO8255_CONFIG=$PWD/config.toml PYTHONPATH=../python
    export DIO8255_RUN_DIR=$(mktemp -d)
    daemon=$(dio8255 serve --detach)
    python3 experiment.py &
    for trial in 1 2 3 4; do
        sleep 1; dio8255 sim drive left=on; sleep 0.2; dio8255 sim drive left=off
    done
    kill "$daemon"

Ctrl-C cancels the trial, which leaves the trigger port at 0.
"""

import asyncio
import sys

import numpy as np
from dio8255 import AsyncClient, Error

CODES = np.array([17, 34, 129, 255], dtype=np.uint8)
TRIGGER_SECONDS = 0.005
RESPONSE_SECONDS = 10


async def trial(lab: AsyncClient, code: np.uint8) -> str:
    await lab.wait(left=False, right=False)
    # The daemon times the pulse and the press. Both calls run at once, so no press is missed.
    press, onset = await asyncio.gather(
        lab.wait(left=True, right=True, any=True, edge=True, timeout=RESPONSE_SECONDS),
        lab.pulse(trigger=code, seconds=TRIGGER_SECONDS, reason="stimulus"),
    )
    if not press:
        return f"{onset.time.isoformat()},{code},,"
    reaction_ms = (press.monotonic_ns - onset.monotonic_ns) / 1e6
    return f"{onset.time.isoformat()},{code},{'+'.join(press)},{reaction_ms:.1f}"


async def main() -> None:
    async with AsyncClient() as lab:
        print("onset,code,button,reaction_ms", flush=True)
        for code in CODES:
            print(await trial(lab, code), flush=True)


if __name__ == "__main__":
    try:
        asyncio.run(main())
    except Error as error:
        sys.exit(f"experiment: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
