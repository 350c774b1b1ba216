"""The pytest plug-in: `dio8255_mock` gives each test a mock card with a daemon of its own."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from .mock import Change, Mock

__all__ = ["Change", "Mock"]

_MARKER = "dio8255(config=FILE) or dio8255(text=TOML)"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--dio8255-program",
        metavar="FILE",
        default="dio8255",
        help="the program that serves the mock (default: dio8255, on PATH)",
    )
    parser.addini("dio8255_config", "the mock's config file, for tests that do not name one")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", f"{_MARKER}: the configuration of dio8255_mock")


def _chosen_config(request: pytest.FixtureRequest) -> tuple[Path | None, str | None]:
    """The file or the text that the nearest marker names, or else pytest's own configuration."""
    marker = request.node.get_closest_marker("dio8255")
    if marker is None:
        named, ini_file = request.config.getini("dio8255_config"), request.config.inipath
        directory = ini_file.parent if ini_file else request.config.rootpath
        return (directory / named if named else None), None
    if marker.args or list(marker.kwargs) not in (["config"], ["text"]):
        pytest.fail(f"write the marker as {_MARKER}", pytrace=False)
    file = marker.kwargs.get("config")
    return (None if file is None else request.path.parent / file), marker.kwargs.get("text")


@pytest.fixture
def dio8255_mock(request: pytest.FixtureRequest) -> Iterator[Mock]:
    """A mock card and its daemon, which `Client()` and the `dio8255` command use in this test."""
    config, text = _chosen_config(request)
    program = request.config.getoption("--dio8255-program")
    if os.sep in program:
        program = request.config.invocation_params.dir / program
    with Mock(config, text=text, program=program) as mock, pytest.MonkeyPatch.context() as patch:
        environ = mock.environ
        for name in os.environ.keys() - environ.keys():
            patch.delenv(name)
        for name, value in environ.items() - os.environ.items():
            patch.setenv(name, value)
        yield mock
        # pytest shows this with a test that fails.
        print(mock.log(), end="")
