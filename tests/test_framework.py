"""Layers, training and evaluation from Python."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, TINY, assert_identical, read_csv, tiny_frames, tiny_scenario
from matplotlib.figure import Figure
from torch import nn

import unfold
from unfold import layers
from unfold._kernels import amp, table

BRIEFLY = {"validation": {"batches": 1, "every": 2}, "data": {"batch": 4}, "report": None}


class Scaled(layers.SpikeAndSlab):
    def __init__(self, rule, start=0.5):
        super().__init__(rule)
        self.scale = nn.Parameter(torch.tensor(start))

    def forward(self, state, seen, depth):
        posterior = super().forward(state, seen, depth)
        return replace(posterior, mean=self.scale * posterior.mean)


class Halved(layers.AmpStep):
    def forward(self, state, depth):
        seen = super().forward(state, depth)
        return replace(seen, variance=seen.variance / 2)


def with_scaled_denoiser():
    detector = unfold.load_detector("stf_unfolded", checkpoint="untrained", layers=3)
    detector.layer.denoiser = Scaled(layers.DeviceRule())
    return detector


CHANGES = {
    "a subclassed part": lambda detector: setattr(detector.layer, "step", Halved()),
    "a hook on a part": lambda detector: detector.layer.denoiser.rule.register_forward_hook(lambda *_: None),
    "a hook on the layer": lambda detector: detector.layer.register_forward_pre_hook(lambda *_: None),
    "a patched method": lambda detector: setattr(detector, "finished", lambda old, new: None),
    "a gradient": lambda detector: detector.requires_grad_(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_kernels_run_only_in_place_of_the_parts_that_they_implement(change, monkeypatch):
    calls, frames, detector = [], tiny_frames("stf", codebook="gaussian"), unfold.load_detector("stf_unfolded")
    monkeypatch.setitem(
        vars(table.TABLE["Jabid.iterate"]), "run", lambda *given: calls.append(1) or amp.iterate(*given)
    )
    detector(frames)
    CHANGES[change](detector)
    found = detector(frames)
    assert calls == [1]
    assert_identical(found, unfold.trace(detector, frames)[-1])


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_released", "mmv_amp", "stf_structured"])
def test_hooks_fire_in_every_layer(name):
    detector, depths = unfold.load_detector(name), []
    for layer in detector.modules():
        if isinstance(layer, layers.Layer):
            layer.denoiser.register_forward_hook(lambda _, arguments, __: depths.append(arguments[2]))
    found = detector(tiny_frames(name, 1))
    assert len(depths) == found.iterations


def test_a_new_denoiser_trains_saves_loads_and_is_compared(tmp_path):
    detector, scenario, frames = with_scaled_denoiser(), tiny_scenario(), tiny_frames("stf")
    trained = unfold.train(detector, scenario, 10, output=tmp_path / "run", **BRIEFLY)
    assert trained.layer.denoiser.scale > 0.55 and detector.layer.denoiser.scale == 0.5
    assert_identical(unfold.train(detector, scenario, 10, output=tmp_path / "run", **BRIEFLY)(frames), trained(frames))

    unfold.save_detector(trained, path := tmp_path / "mine.safetensors")
    for loaded in (
        unfold.load_detector(detector, checkpoint=path),
        unfold.load_detector("stf_unfolded", checkpoint=path, denoiser=Scaled(layers.DeviceRule())),
        unfold.load_detector("stf_unfolded", checkpoint=path, denoiser={"_target_": "test_framework.Scaled"}),
    ):
        assert_identical(loaded(frames), trained(frames))
    with pytest.raises(unfold.InputError, match="saved with the denoiser Scaled"):
        unfold.load_detector("stf_unfolded", checkpoint=path)

    results = unfold.evaluate(
        {"before": detector, "after": trained}, scenario, 32, sweep={"length": [12, 16]}, output=tmp_path / "out"
    )
    stored = read_csv(tmp_path / "out/results.csv")
    assert [{key: "" if value is None else str(value) for key, value in row.items()} for row in results.rows] == stored
    assert results.rows[1]["detector"] == "after" and results.rows[1]["nmse_ratio_high"] < 1
    assert isinstance(results.plot(), Figure) and "<table>" in results._repr_html_()


def test_a_changed_module_is_not_resumed_as_the_old_one(tmp_path):
    detector = unfold.load_detector("stf_paper", layers=3)
    unfold.evaluate([detector], tiny_scenario(), 2, output=tmp_path, floors=False)
    unfold.evaluate([detector], tiny_scenario(), 2, output=tmp_path, floors=False)
    detector.layer.step = Halved()
    with pytest.raises(unfold.InputError, match="module differs"):
        unfold.evaluate([detector], tiny_scenario(), 2, output=tmp_path)


def test_a_part_is_replaced_from_the_command_line_and_from_yaml(cli, refused):
    Path("my.yaml").write_text(
        "detector:\n  name: stf_unfolded\n  layers: 3\n  denoiser: {_target_: test_framework.Scaled, start: 0.7}"
    )
    cli(f"train {TINY} config=my.yaml trainer.max_steps=2 validation.batches=1 output=run")
    cli(f"simulate {TINY} frames=2")
    detect = "detect detector=stf_unfolded checkpoint=run/best.safetensors input=frames.npz"
    assert "_target_" in refused(detect)
    cli(f"{detect} +detector.denoiser._target_=test_framework.Scaled")
    entry = "detectors=[{checkpoint:run/best.safetensors,denoiser:{_target_:test_framework.Scaled}}]"
    cli(f"evaluate input=frames.npz {entry} workers=1 output=out")
    error = np.abs(np.load("result.npz")["estimate"] - (truth := np.load("frames.npz")["X"])) ** 2
    nmse = np.mean(error.sum((1, 2)) / (np.abs(truth) ** 2).sum((1, 2)))
    assert float(read_csv("out/results.csv")[0]["nmse"]) == pytest.approx(nmse, rel=1e-3)


def test_frames_in_memory_are_trained_on_and_scored(tmp_path):
    training, test = (unfold.simulate(tiny_scenario(), 20, split=split) for split in ("train", "test"))
    trained = unfold.train({"name": "stf_unfolded", "layers": 3}, training, 2, output=tmp_path, **BRIEFLY)
    rows = unfold.evaluate([trained, "covariance_ml"], test, validation_input=training).rows
    assert rows[0]["nmse"] == pytest.approx(unfold.measure(test, trained(test))["nmse"]) and rows[1]["tuned_threshold"]
    with pytest.raises(unfold.InputError, match="other frames"):
        unfold.evaluate(["covariance_ml"], test, validation_input=test[:10])
    with pytest.raises(unfold.InputError, match="other settings"):
        unfold.train({"name": "stf_unfolded", "layers": 3}, test, 2, output=tmp_path, **BRIEFLY)


def test_own_channels_come_from_an_array_or_a_file(tmp_path):
    channels = np.random.default_rng(0).normal(size=(50, 2, 2)) * (1 + 1j)
    np.save(tmp_path / "h.npy", channels)
    expected = unfold.simulate(tiny_scenario(), 3, channels=channels)
    assert_identical(unfold.simulate(tiny_scenario(channel=channels), 3), expected)
    assert_identical(unfold.simulate(tiny_scenario(channel="file", channel_file=tmp_path / "h.npy"), 3), expected)
    assert torch.allclose(expected.signal.real, expected.signal.imag)
    assert unfold.evaluate("somp", tiny_scenario(channel=channels), 2).rows[0]["frames"] == 2


SCRIPT = """
import torch, unfold
from dataclasses import replace

class Mine(unfold.layers.EmUpdate):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, *arguments):
        state = super().forward(*arguments)
        return replace(state, estimate=state.estimate * self.scale)

scenario = unfold.load_scenario("small", devices=20, active=3, length=12, subcarriers=2)
detector = unfold.load_detector("stf_paper", layers=3, update=Mine())
trained = unfold.train(detector, scenario, 4, validation={"batches": 1}, trainer={"devices": 2})
one, two = (unfold.evaluate([trained], scenario, 64, workers=workers, floors=False).rows[0] for workers in (1, 2))
assert trained.layer.update.scale > 0.5 and one["nmse"] == two["nmse"]
"""


def test_a_plain_script_with_its_own_classes_uses_two_processes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=200)


def test_classes_say_what_they_are():
    analytic = {name: unfold.load_detector(name).analytic for name in ("somp", "mmv_amp", "ae_unfolded", "auto")}
    assert analytic == {"somp": True, "mmv_amp": True, "ae_unfolded": False, "auto": False}
    assert unfold.load_detector("ae_structured").reference == "ae_released"


def test_mypy_sees_real_signatures(tmp_path):
    from mypy import api

    names = [*(f"unfold.{name}" for name in unfold.__all__), *(f"unfold.layers.{name}" for name in layers.__all__)]
    calls = ['unfold.load_detector("somp")', 'unfold.evaluate("somp", "small").rows', 'unfold.train("auto")']
    (tmp_path / "user.py").write_text("import unfold\n" + "\n".join(f"reveal_type({each})" for each in names + calls))
    options = ["--config-file", str(ROOT / "pyproject.toml"), "--cache-dir", str(ROOT / ".mypy_cache")]
    printed, _, status = api.run([*options, str(tmp_path / "user.py"), str(ROOT / "unfold")])
    assert status == 0 and printed.count("Revealed type") == len(names + calls)
    assert '"Any"' not in printed and 'is "builtins.object"' not in printed


def test_a_structured_detector_takes_parts_that_read_no_hints():
    detector, frames = unfold.load_detector("ae_structured"), tiny_frames("ae", antennas=32, length=20, snr_db=15)
    detector.layer = layers.Layer(layers.LmmseStep(), layers.AngularDenoiser([4] * 6), layers.NoiseUpdate(6))
    assert torch.equal(detector(frames).top(3).active, frames.active)
