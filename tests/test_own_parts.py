"""What users bring: parts of a link, pieces of a trainer, modules with matrices, and PyTorch's own tools."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DETECTORS, tiny_frames, tiny_scenario
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.callbacks import EarlyStopping

import unfold
from unfold import layers, link
from unfold.io.checkpoint import read_checkpoint
from unfold.support.resources import read_option

SMALL = {"name": "stf_unfolded", "layers": 3}
BRIEFLY = {"validation": {"every": 2, "batches": 1}, "data": {"batch": 2}}
FAULTS = [kind for kind in map(vars(link).get, link.__all__) if issubclass(kind, link.Impairment)]


@dataclass(frozen=True)
class Gain(link.Impairment):
    factor: float = 2.0

    def receive(self, y, scenario, rng):
        return y * self.factor


def ones(scenario, rng, count):
    return np.ones((count, scenario.subcarriers, scenario.antennas))


def test_own_channels_and_impairments():
    plain = unfold.simulate(tiny_scenario(channel=ones), 2)
    named = tiny_scenario(channel={"_target_": f"{__name__}.ones"}, impairments=[{"_target_": f"{__name__}.Gain"}])
    assert unfold.simulate(named, 2).y.equal(2 * plain.y) and set(plain.signal.flatten().tolist()) == {0, 1}
    rows = unfold.evaluate("somp", tiny_scenario(impairments=[Gain()]), 4, sweep={"impairments.0.factor": [1, 3]}).rows
    assert [row["detector"] for row in rows] == ["somp"] * 2 and rows[1]["nmse"] > 1 > rows[0]["nmse"]


@given(st.sampled_from([kind for kind in FAULTS if kind not in (link.Impairment, link.Delay)]), st.integers(0, 99))
def test_an_impairment_changes_y_and_not_who_sends(kind, seed):
    clean, faulty = (unfold.simulate(tiny_scenario(impairments=parts), 4, seed) for parts in ([], [kind()]))
    assert faulty.active.equal(clean.active) and faulty.index.equal(clean.index) and not faulty.y.equal(clean.y)


def test_early_stopping_and_accumulation(cli, capsys):
    unfold.train(SMALL, tiny_scenario(), 50, callbacks=[EarlyStopping("validation/score", 9.0, patience=1)], **BRIEFLY)
    assert "4 steps of 50" in capsys.readouterr().out
    unfold.train(SMALL, tiny_scenario(), 4, trainer={"accumulate_grad_batches": 2}, **BRIEFLY)
    assert "\n4 steps, " in capsys.readouterr().out


def test_stages_freeze_and_a_deeper_start(cli):
    stages = [{"steps": 2, "layerwise": True}, {"steps": 2}]
    unfold.train(SMALL, tiny_scenario(), stages=stages, freeze=["layer.step"], output="run", **BRIEFLY)
    weights, record = read_checkpoint(Path("run/best.safetensors"), "detector")
    assert len(record["stages"]) == 2 and not weights["layer.step.damping.raw"].any()
    deeper = unfold.train(SMALL | {"layers": 5}, tiny_scenario(), 1, checkpoint="run/best.safetensors", **BRIEFLY)
    assert len(deeper.layer.step.damping.raw) == 5


def test_a_part_that_never_ran_is_named(cli, caplog):
    class Mine(layers.AngularDenoiser):
        pass

    detector = unfold.load_detector("ae_structured")
    detector.layer.denoiser.__class__ = Mine
    scenario = unfold.load_scenario("large", channel="rayleigh", devices=20, active=5)
    unfold.train(detector, scenario, 1, **BRIEFLY)
    assert "layer.denoiser" in caplog.text and "never ran" in caplog.text


class Matched(torch.nn.Module):
    def __init__(self, codebook):
        super().__init__()
        self.back, self.level = torch.nn.Parameter(codebook.mH.cfloat() / 144), torch.nn.Parameter(torch.tensor(0.01))

    def forward(self, frames):
        x = self.back @ frames.y
        score = torch.sigmoid(x.abs().square().mean(2) / self.level - 3)
        return unfold.Detection.joint(score, 0.5, torch.zeros(*score.shape, frames.groups, dtype=torch.long), x)


def test_a_module_gets_the_precision_and_units_of_its_training(cli):
    unit = unfold.simulate(tiny_scenario(sequences=1), 10)
    frames = unfold.Frames(unit.y * 12, unit.codebook * 12, unit.noise_var * 144, 1, 2, 2, unit.active)
    module = Matched(frames.codebook)
    module.back.requires_grad_(False)
    trained = unfold.train(module, frames, 2, **BRIEFLY)
    assert trained.back.equal(module.back)
    assert unfold.detect(trained, frames).score.equal(trained(frames.to(torch.complex64)).score)
    assert len(next(iter(torch.utils.data.DataLoader(frames, batch_size=4)))) == 4


OTHER_VALUES = {"layers": 2, "rounds": 0, "sweeps": 1, "top": 1, "array": "distributed", "shrinkage": "soft"}
OTHER_VALUES |= {"threshold": 1.0, "residual_tolerance": 0.9}


@pytest.mark.parametrize("name", DETECTORS)
def test_every_plain_option_has_an_effect_or_is_refused(name):
    frames = tiny_frames(name, 4, active=7, snr_db=3, noise_error_db=-4)
    mode = "exact" if name.startswith("stf_") else "fast"  # `log_domain` is a form of the exact arithmetic
    usual = unfold.load_detector(name, mode)(frames)
    for key, value in read_option("detector", name).items():
        other = (
            not value if isinstance(value, bool) else OTHER_VALUES.get(key, 0.03 if isinstance(value, float) else None)
        )
        other = "bernoulli_gaussian" if value == "soft" else other
        if other is None or key in ("tied", "least_damping", "interference"):  # for training, or tested on their faults
            continue
        try:
            found = unfold.load_detector(name, mode, **{key: other})(frames)
        except unfold.InputError:
            continue
        assert not (found.estimate.equal(usual.estimate) and found.group_active.equal(usual.group_active)), key


def test_the_options_of_auto_reach_its_members(caplog):
    detector, frames = unfold.load_detector("auto"), tiny_frames("stf")
    found = detector(frames)
    torch.testing.assert_close(unfold.trace(detector, frames)[-1].llr, found.llr)
    assert set(found.route.tolist()) <= set(layers.Route)
    detector.threshold = 1.0
    assert found.active.any() and not detector(frames).active.any()
    assert unfold.load_detector("auto", array="distributed")(frames).score.equal(found.score)
    assert "array=distributed has no effect" in caplog.text


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded", "lista", "alista", "lamp", "lvamp"])
def test_fixed_depth_detectors_are_graphs(name):
    detector = unfold.load_detector(name, checkpoint="untrained", layers=2)
    frames, others = (tiny_frames(name, seed=seed).blind().to(torch.complex64) for seed in (0, 1))
    for graph in (torch.export.export(detector, (frames,)).module(), torch.compile(detector, backend="eager"))[
        : 1 + (name == "ae_unfolded")
    ]:
        found = graph(others)
        assert isinstance(found, unfold.Detection)
        torch.testing.assert_close(found.estimate, detector(others).estimate, rtol=1e-3, atol=1e-4)
    assert detector.to("meta")(frames.to("meta")).score.shape == (3, 20)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`:FutureWarning")  # torch.func.jvp calls it
def test_kernels_stand_aside_for_tangents_and_for_edited_layers(monkeypatch, caplog):
    frames, detector = tiny_frames("stf").to(torch.complex64), unfold.load_detector("stf_released", layers=3)

    def estimate(scale):
        return detector(unfold.Frames(frames.y * scale, frames.codebook, frames.noise_var, 2, 2, 2)).estimate

    value, tangent = torch.func.jvp(estimate, (torch.tensor(1.0),), (torch.tensor(1.0),))
    torch.testing.assert_close(tangent, (estimate(1.001) - estimate(0.999)) / 0.002, rtol=0.05, atol=0.02)
    step = layers.AmpStep.forward

    @functools.wraps(step)
    def edited(self, state, depth):
        seen = step(self, state, depth)
        return type(seen)(**vars(seen) | {"mean": seen.mean / 2})

    monkeypatch.setattr(layers.AmpStep, "forward", edited)
    detector = unfold.load_detector("stf_released", layers=3)
    assert (estimate(1.0) - value).norm() > 0.1 * value.norm() and "has been edited" in caplog.text
