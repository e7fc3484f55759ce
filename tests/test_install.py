"""The installed package works away from the source tree."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, TINY


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_trains_and_detects_in_an_empty_folder(tmp_path, source):
    copy, target, empty = (tmp_path / name for name in ("copy", "site", "empty"))
    copy.mkdir()
    empty.mkdir()
    for name in ("unfold", "conf", "checkpoints"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=copy, check=True)
        package = next((copy / "dist").glob("*.whl"))
    else:
        for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.com commit -qm test"):
            subprocess.run(["git", *words.split()], cwd=copy, check=True)
        package = f"git+{copy.as_uri()}"
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", target, package], check=True)
    shutil.rmtree(copy)

    def run(*words, kernels="0"):
        paths = os.pathsep.join(filter(None, [str(target), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": paths, "UNFOLD_KERNELS": kernels}
        return subprocess.run(words, cwd=empty, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    assert str(target) in run(sys.executable, "-c", "from unfold.support.resources import CONF; print(CONF)")
    for command in (
        f"simulate {TINY} frames=2",
        f"train {TINY} checkpoint=shipped trainer.max_steps=1 validation.batches=1 output=run",
        "detect detector=stf_unfolded input=frames.npz checkpoint=run/best.safetensors",
    ):
        run(target / "bin/unfold", *command.split())
    if source == "wheel":
        probe = (
            "import unfold; unfold.load_detector('covariance_ml')(unfold.simulate(unfold.load_scenario('large'), 1))"
        )
        run(sys.executable, "-c", probe, kernels="1")
        assert list(target.glob("unfold/_kernels/__pycache__/kernels-*/covariance*"))
    assert np.load(empty / "result.npz")["active"].shape == (2, 20)
