"""What depends on the version of Python and of the libraries, as seen from a fresh process."""

import os
import subprocess
import sys
import textwrap
from typing import TYPE_CHECKING

import pytest
import torch
from helpers import ROOT, TINY, UNFOLD, assert_identical, tiny_frames

import unfold
from unfold.layers import SpikeAndSlab

if TYPE_CHECKING:
    from torch.nn import Module

TRAIN = f"train {TINY} detector.layers=2 trainer.max_steps=1 data.batch=4 validation.batches=1"


def run_process(directory, *arguments):
    return subprocess.run(arguments, cwd=directory, capture_output=True, text=True, check=True)


def test_a_sweep_reuses_jobs_in_any_order_and_writes_only_notices_to_stderr(tmp_path):
    first, second = (
        run_process(tmp_path, *UNFOLD, *TRAIN.split(), "-m", f"seed={seeds}", "output=sweep")
        for seeds in ("1,2", "0,1,2")
    )
    assert second.stdout.count("Reusing") == 2
    assert all(line.startswith("notice: ") for line in (first.stderr + second.stderr).splitlines())


def test_a_merge_takes_the_counts_of_a_sweeps_shards(tmp_path):
    command = f"evaluate {TINY} frames=64 errors=null workers=1 floors=false detectors=[somp] shards=2 output=results"
    assert run_process(tmp_path, *UNFOLD, *command.split(), "-m", "shard=range(2)").stderr == ""
    assert run_process(tmp_path, *UNFOLD, *command.split(), "merge=true").stderr == ""


def test_data_workers_take_a_lambda_from_an_unguarded_script(tmp_path):
    script = """
        import unfold

        print("script body", flush=True)
        link = unfold.load_scenario("small", devices=20, active=2, length=12)
        source = lambda rng: unfold.simulate(link, 4, seed=int(rng.integers(2**31)))
        options = {"data": {"workers": 1}, "validation": {"batches": 1}, "report": None}
        unfold.train({"name": "stf_unfolded", "layers": 2}, source, 2, **options)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    assert run_process(tmp_path, sys.executable, "script.py").stdout == "script body\n"


def test_torch_compile_gives_the_eager_detection(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    detector = unfold.load_detector("stf_unfolded", checkpoint="untrained", layers=2)
    compiled = torch.compile(detector, backend="eager")
    for frames in (tiny_frames("stf"), tiny_frames("stf", length=14)):  # the second makes the sizes symbolic
        detection, expected = compiled(frames), detector(frames)
        assert detection.active.equal(expected.active)
        torch.testing.assert_close(detection.estimate, expected.estimate, rtol=1e-3, atol=1e-5)


class LazilyAnnotatedDenoiser(SpikeAndSlab):
    def __init__(self, rule: Module) -> None:
        super().__init__(rule)


def test_an_annotation_may_name_a_type_checking_import(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    denoiser, frames = {"_target_": f"{__name__}.LazilyAnnotatedDenoiser"}, tiny_frames("stf")
    replaced, builtin = (unfold.load_detector("stf_paper", layers=2, **part) for part in ({"denoiser": denoiser}, {}))
    assert_identical(replaced(frames), builtin(frames))


def test_setup_names_a_missing_python_in_one_line(tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/setup.sh", "pyproject.toml", ".python-version"):
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())
    with pytest.raises(subprocess.CalledProcessError) as failure:
        environment = os.environ | {"PYTHON": "missing-python"}
        subprocess.run(["bash", tmp_path / "scripts/setup.sh"], env=environment, capture_output=True, check=True)
    (line,) = failure.value.stderr.decode().splitlines()
    assert "uv python install 3.14" in line and not (tmp_path / ".venv").exists()
