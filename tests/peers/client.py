"""Exercises the example client on tests/bridges/plant.toml."""

from dio8255 import Client, Error

with Client() as plant, Client() as other:
    plant.set({"rack:A1": 1}, speed=7)
    assert plant.get("lamp", "speed") == {"lamp": True, "speed": 7}
    assert plant.wait({"lamp": True})
    assert not plant.wait({"door": True}, timeout=0.01)

    assert plant.watch("pump") == {"pump": False}
    plant.pulse("pump", seconds=0.01)
    notices = plant.notices()
    assert [next(notices)[1]["value"] for _ in range(2)] == [True, False]

    with plant.hold(forward=True):
        try:
            other.set(reverse=True)
            raise AssertionError("the interlock let it through")
        except Error as error:
            assert (error.code, error.kind) == (3, "interlock")
    assert plant.get("forward") == {"forward": False}

    try:
        with plant.hold(pump=True):
            other.set(pump=False)
        raise AssertionError("the early end went unreported")
    except Error as error:
        assert error.kind == "cut_short"

with Client() as plant:
    plant.watch("lamp")
    for _ in range(8201):
        plant.call("toggle", names=["lamp"])
    final = plant.get("lamp")["lamp"]
    seen, kept = 0, []
    for method, params in plant.notices():
        seen += params["count"] if method == "lost" else 1
        kept.append(params)
        if seen == 8201:
            break
    assert len(kept) < 20 and kept[-1]["value"] == final

print("done")
