"""Gradients, parameter ranges, and what the structured detectors promise."""

from dataclasses import replace

import pytest
import torch
from helpers import assert_identical, frames_of, home_scenario, tiny_frames
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.detectors import loop
from unfold.detectors.amp.settings import RANGES, Setting
from unfold.detectors.structured import lmmse
from unfold.detectors.structured.stf import CoherentDenoiser
from unfold.evaluation.thresholds import best_threshold, decision_scores
from unfold.training.loss import Loss

LOSS = Loss(nmse=1, activity=20, index=2, earlier_layers=0.1, balance=False)
STRUCTURED = ["stf_structured", "ae_structured"]


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_gradcheck(name):
    frames = tiny_frames(name, 1, devices=6, active=2, length=6, subcarriers=1, snr_db=3)
    detector = unfold.load_detector(name, "exact", "untrained", layers=3)
    names = [key for key, _ in detector.named_parameters()]

    def outputs(y, *values):
        found = torch.func.functional_call(detector, dict(zip(names, values, strict=True)), replace(frames, y=y))
        return found.estimate, found.log_odds

    inputs = [frames.y, *(weight.double() + 0.1 for weight in detector.parameters())]
    assert torch.autograd.gradcheck(outputs, [value.clone().requires_grad_() for value in inputs], fast_mode=True)


@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_gradcheck(name):
    frames = tiny_frames(name, 1, devices=6, active=2, length=6, snr_db=3, subcarriers=1 if name[0] == "s" else 2)
    detector = unfold.load_detector(name, "exact")
    assert torch.autograd.gradcheck(
        lambda y: detector(replace(frames, y=y)).log_odds, frames.y.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded", *STRUCTURED])
def test_gradients_reach_every_parameter(name):
    detector, links = unfold.load_detector(name).requires_grad_(), [{}, {"noise_error_db": -10}]
    for key, weight in detector.named_parameters():
        if "unfolded" in name and key.endswith(".slope"):  # which can hold a setting at the end of its range
            weight.data.zero_()
    if name in STRUCTURED:  # gains have weights of their own, and so has the route that flat channels take
        links = [
            {"known_gains": True, "power_spread_db": 3},
            {"active": 28},  # only a crowd meets the first learned layer
            {"channel": "rayleigh", "independent_subcarriers": True, "subframes": 1},
        ]
    for link in links:
        frames = frames_of(home_scenario(name), 4, length=16, subcarriers=3, **link)
        LOSS(frames, detector.trace(frames))["total"].backward()
    for key, weight in detector.named_parameters():
        assert weight.grad.isfinite().all(), key
        # The one acts only on a large residual, and the other on the next layer, which the last lacks.
        # Some features are zero at the paper's sizes, and so are their slopes' gradients.
        in_every_layer = "unfolded" in name and not key.endswith(("residual_weight.raw", "slab_offset.raw", ".slope"))
        assert weight.grad.ne(0).all() if in_every_layer else weight.grad.ne(0).any(), key


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_structured"])
def test_recomputing_layers_gives_the_same_gradients(name, monkeypatch):
    frames, detector = frames_of(home_scenario(name), 2), unfold.load_detector(name).requires_grad_()
    stored = torch.autograd.grad(
        LOSS(frames, detector.trace(frames))["total"], list(detector.parameters()), allow_unused=True
    )
    monkeypatch.setattr(loop, "RECOMPUTE_ABOVE", 0)
    recomputed = torch.autograd.grad(
        LOSS(frames, detector.trace(frames))["total"], list(detector.parameters()), allow_unused=True
    )
    torch.testing.assert_close(stored, recomputed)


@given(st.sampled_from(sorted(RANGES)), st.floats(0.01, 0.99), st.floats(-1e6, 1e6))
def test_a_setting_starts_exactly_and_stays_in_range(name, place, raw):
    low, high, _ = RANGES[name]
    start, like = max(low, 0) + place * (high - max(low, 0)), torch.zeros(1, dtype=torch.float64)
    setting = Setting(name, [start] if name == "neighbour_weights" else start, 1)
    assert setting(0, like) == start
    setting.raw.data.fill_(raw)
    assert low <= setting(0, like) <= high


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_every_learned_setting_can_reach_both_ends_of_its_range(name):
    detector = unfold.load_detector(name, checkpoint="untrained", least_damping=0)
    for setting in (part for part in detector.modules() if isinstance(part, Setting)):
        values = []
        for raw in (-20, 0, 20):
            setting.raw.fill_(raw)
            values += setting(1, setting.raw).flatten().tolist()
        assert (min(values), max(values)) == pytest.approx(RANGES[setting.name][:2], abs=1e-5), setting.name


def test_learned_damping_stays_where_stf_is_stable():
    setting = unfold.load_detector("stf_unfolded").layer.step.damping
    setting.raw.fill_(-50)
    assert setting(0, setting.raw) == pytest.approx(0.2)


def test_settings_are_chosen_and_tied_by_name():
    options = {"learn": ["damping", "neighbour_weights"], "tied": ["damping"], "checkpoint": "untrained"}
    assert [tuple(weight.shape) for weight in unfold.load_detector("ae_unfolded", **options).parameters()] == [
        (1,),
        (9, 4),
    ]
    with pytest.raises(unfold.InputError, match="did you mean 'damping'"):
        unfold.load_detector("stf_unfolded", checkpoint="untrained", learn=["dampng"])


@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.parametrize("scale", [1e-9, 37.0, 1e9])
@pytest.mark.parametrize(("mode", "rounding"), [("exact", 1e-9), ("fast", 3e-3)])
def test_structured_decisions_do_not_depend_on_scale(name, scale, mode, rounding):
    frames, detector = frames_of(home_scenario(name), 3), unfold.load_detector(name, mode)
    plain, scaled = (
        detector(frames),
        detector(replace(frames, y=frames.y * scale, noise_var=frames.noise_var * scale**2)),
    )
    assert torch.equal(plain.active, scaled.active)
    assert torch.equal(plain.index[plain.active], scaled.index[plain.active])
    assert (plain.estimate - scaled.estimate / scale).norm() < rounding * plain.estimate.norm()


@pytest.mark.parametrize("name", STRUCTURED)
def test_the_lmmse_step_can_take_one_covariance_at_a_time(name, monkeypatch):
    frames, detector = frames_of(home_scenario(name), 1, length=14), unfold.load_detector(name, "exact")
    together = detector(frames)
    monkeypatch.setattr(lmmse, "MOST_ENTRIES", 0)
    torch.testing.assert_close(detector(frames).estimate, together.estimate)


@pytest.mark.parametrize("name", STRUCTURED)
def test_llrs_carry_the_bits(name):
    frames = frames_of(home_scenario(name), 4, sequences=4, length=40, snr_db=30)
    found = unfold.load_detector(name)(frames)
    assert torch.equal(found.active, frames.active)
    bits = (found.llr < 0).long()[frames.active]
    assert torch.equal(2 * bits[..., 0] + bits[..., 1], frames.index[frames.active])


@pytest.mark.parametrize(
    ("name", "scenario", "settings", "most"),
    [
        ("stf_unfolded", "small", {"length": 22}, 4.5e-3),
        ("ae_unfolded", "large", {}, 3.5e-3),
        ("ae_unfolded", "mobile", {}, 4e-2),
        ("stf_structured", "small", {"length": 15}, 2.5e-3),
        ("stf_structured", "small", {"length": 8}, 1.2e-2),
        ("ae_structured", "large", {"length": 14}, 7e-3),
        ("ae_structured", "mobile", {}, 2.5e-3),
    ],
)
def test_shipped_checkpoints_keep_their_accuracy(name, scenario, settings, most):
    frames, detector = frames_of(scenario, 96, **settings), unfold.load_detector(name)
    shipped, untrained = (
        unfold.measure(frames, each(frames)) for each in (detector, unfold.load_detector(name, checkpoint="untrained"))
    )
    assert shipped["ader"] < most < untrained["ader"] and shipped["nmse"] < 0.2
    assert detector.layers <= {"stf_unfolded": 20, "ae_unfolded": 10}.get(name, 12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stf_structured", {"shared_index": False, "coherent": False}),
        ("ae_structured", {"clustered": False, "estimate_noise": False, "joint": False}),
    ],
)
def test_ablated_detectors_still_detect(name, options):
    link = {"length": 16, "snr_db": 20}
    frames = tiny_frames(name, 8, **link)
    detector, others = unfold.load_detector(name, checkpoint="untrained", **options), tiny_frames(name, 8, 1, **link)
    threshold = best_threshold(*decision_scores(others, detector(others)))  # untrained scores are not calibrated
    assert unfold.measure(frames, detector(frames).at_threshold(threshold))["ber"] < 0.15


def test_stf_structured_recovers_from_a_channel_of_the_wrong_sign():
    frames, detector = frames_of("small", 4), unfold.load_detector("stf_structured")
    expected = detector(frames)
    denoiser = next(module for module in detector.modules() if isinstance(module, CoherentDenoiser))
    denoiser.register_forward_hook(
        lambda _, __, new: replace(new, memory=new.memory._replace(channel=-new.memory.channel))
    )
    assert_identical(detector(frames), expected)


def test_a_slab_offset_keeps_noise_from_being_taken_for_devices():
    frames, detector = (
        frames_of("small", 32, active=0),
        unfold.load_detector("stf_unfolded", checkpoint="untrained", threshold=0.3),
    )
    plain = detector(frames).active.sum()
    detector.layer.update.slab_offset.raw.fill_(2)
    assert detector(frames).active.sum() <= 8 < plain


@pytest.mark.parametrize(("name", "codebook"), [("ae", "qpsk"), ("ae", "gaussian"), ("stf", "qpsk")])
def test_the_kernel_has_every_correction(name, codebook, monkeypatch):
    frames = frames_of(home_scenario(name), 2, codebook=codebook, noise_error_db=-6)
    detector = unfold.load_detector(f"{name}_unfolded", checkpoint="untrained", layers=4)
    plain = detector(frames).estimate
    for weights in detector.parameters():
        weights.fill_(0.4)
    with_kernel = detector(frames).estimate
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    torch.testing.assert_close(with_kernel, detector(frames).estimate, rtol=1e-2, atol=1e-3)
    assert not torch.allclose(with_kernel, plain, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_weights_from_before_a_correction_load_with_it_at_zero(name):
    frames, old = frames_of(home_scenario(name), 2), unfold.load_detector(name, checkpoint="shipped_v3")
    detector = unfold.load_detector(name)
    detector.load_state_dict(old.state_dict())
    torch.testing.assert_close(detector(frames).estimate, old(frames).estimate, rtol=1e-3, atol=1e-4)
