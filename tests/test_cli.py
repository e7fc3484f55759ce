import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, read_csv
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from unfold.cli.main import COMMANDS
from unfold.support.resources import CONF, options_of, read_option


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate scenario.sequences=3", "sequences must be a power of two"),
        ("simulate scenario.active=101", "active=101 exceeds devices"),
        ("simulate scenario.noise_var=-1", "noise_var must be at least 0"),
        ("simulate scenario.length=ten", "length must be a whole number"),
        ("simulate scenario.lenght=10", "scenario.lenght"),
        ("simulate +scenario.lenght=10", "did you mean 'length'"),
        ("simulate +framez=10", "did you mean 'frames'"),
        ("simulate scenario=mobile scenario.spread=5", "spread=5"),
        ("simulate scenario.link={environment:moon}", "link.environment"),
        ("simulate scenario=medium", "unknown scenario"),
        ("simulate scenario=1.5", "unknown scenario"),
        ("simulate frames=0", "frames must"),
        ("simulate frames=1,2", "frames=1,2"),
        ("simulate frames=[1", "frames=[1"),
        ("simulate frames", "frames"),
        ("simulate --frames=3", "--frames"),
        ("simulate seed=-1", "seed must"),
        ("simulate output=a.txt", "must end in"),
        ("simulate scenario.channel=file", "channel_file"),
        ("detect", "missing input"),
        ("detect input=none.npz", "does not exist"),
        ("detect input=a.npz detector=stf_relased", "unknown detector 'stf_relased': did you mean 'stf_released'"),
        ("detect input=a.npz mode=quick", "unknown mode"),
        ("detect input=a.npz device=abacus", "device abacus"),
        ("detect input=a.npz detector.damping=2", "damping must"),
        ("evaluate detectors=[nobody]", "unknown detector"),
        ("evaluate detectors=[somp,somp]", "twice"),
        ("evaluate detectors=[{name:somp,depth:3}]", "depth"),
        ("evaluate detectors=[{_target_:no.Such}]", "no.Such"),
        ("evaluate sweep=lenth values=[3]", "did you mean 'length'"),
        ("evaluate sweep=length", "values="),
        ("evaluate shards=2 shard=2", "shard=2"),
        ("train detector=stf_paper", "nothing to train"),
        ("train detector.learn=[dampin]", "did you mean 'damping'"),
        ("train data.mix=[{length:{between:[1,2]}}]", "data.mix"),
        ("train +trainer.speed=3", "speed"),
        ("reproduce figure=5", "unknown figure"),
        ("bench cases=[3]", "cases must"),
        ("evaluate device=mps", "MPS has no float64"),
        ("train trainer.accelerator=mps", "MPS has no float64"),
        ("fly", "unknown command"),
    ],
)
def test_impossible_settings_get_one_line(refused, command, message):
    assert message in refused(command)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_the_keys(cli, command):
    assert command in cli("--help").out
    printed = cli(f"{command} --help").out
    assert all(f"\n{key}:" in printed for key in read_option("", command) if key != "hydra")


def test_detection_and_help_load_only_what_they_need(cli):
    cli(f"simulate {TINY} frames=1")
    program = (
        "import sys; from unfold.cli.main import main; main(['detect', '--help']); assert 'torch' not in sys.modules;"
        "main(['detect', 'input=frames.npz', 'detector=stf_structured']);"
        "assert not {'lightning', 'matplotlib', 'numba', 'sionna'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(("group", "name"), [(g, name) for g in ("scenario", "detector") for name in options_of(g)])
def test_the_library_composes_configs_as_hydra_does(group, name):
    with initialize_config_dir(str(CONF)):
        assert OmegaConf.to_container(compose("train", [f"{group}={name}"])[group]) == read_option(group, name)


def test_the_slurm_config_composes():
    with initialize_config_dir(str(CONF)):
        launcher = compose("evaluate", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher") and launcher.cpus_per_task == 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_users_yaml(cli, encoding, newline):
    text = "# σ²\nscenario:\n  name: large\n  noise_var: 1e-3\n  length: 9\nframes: 7\noutput: it's é.npz\n"
    Path("my.yaml").write_text(text, encoding, newline=newline)
    cli("simulate config=my.yaml frames=2")
    stored = np.load("it's é.npz")
    assert stored["Y"].shape == (2, 9, 32) and stored["noise_var"][0] == 1e-3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"framez: 3", "framez"),
        (b"scenario: {lenght: 3}", "lenght"),
        (b"frames: [", "not valid YAML"),
        (b"frames: 1\nframes: 2", "duplicate"),
        (b"- 3", "keys and values"),
        (b"", "keys and values"),
        (b"output: \xe9.npz", "UTF-8"),
    ],
)
def test_bad_yaml(refused, data, message):
    Path("my.yaml").write_bytes(data)
    assert message in refused("simulate config=my.yaml")


def test_sweeping_the_link_budget_and_own_channels(cli):
    rng = np.random.default_rng(0)
    np.savez("h.npz", H=rng.standard_normal((200, 2, 2)) + 1j * rng.standard_normal((200, 2, 2)))
    channel = "scenario.channel=file scenario.channel_file=h.npz"
    sweep = "sweep=link.distance_m values=[300,900]"
    cli(f"evaluate {TINY} {channel} detectors=[stf_unfolded] {sweep} frames=32 output=out workers=1")
    near, far = read_csv("out/results.csv")
    assert float(near["nmse"]) < float(far["nmse"]) / 5


def test_help_on_windows():
    program = (
        "import sys; sys.modules['resource'] = None; from unfold.cli.main import COMMANDS, main;"
        "[main([command, '--help']) for command in COMMANDS]; import unfold.cli.bench"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0 and "sigma²" in done.stdout.decode("cp1252")
