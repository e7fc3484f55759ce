import logging
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfold.cli.main import main

torch.set_num_threads(1)
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no process ends alone."""
    items.sort(key=lambda item: item.path.stem != "test_training")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Rendering is most of a tiny command's time. So figures are built and saved, but drawn only in marked tests."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
        monkeypatch.setattr(SummaryWriter, "add_figure", lambda *given: None)


@pytest.fixture(autouse=True)
def notices():
    """A command takes the notices over, and `caplog` would not see those of later tests."""
    log = logging.getLogger("unfold")
    log.handlers, log.propagate = [], True


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns what it printed. A string is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        main([*command.split(), *map(str, more)])
        return capsys.readouterr()

    return run


@pytest.fixture
def refused(cli, capsys, tmp_path):
    """Runs a command that must fail with one line and write no file, and returns the line."""

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def run(command, *more):
        before = contents()
        with pytest.raises(SystemExit) as stop:
            cli(command, *more)
        lines = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("notice: ")]
        assert stop.value.code == 2
        assert len(lines) == 1 and lines[0].startswith("error: ")
        assert contents() == before
        return lines[0]

    return run
