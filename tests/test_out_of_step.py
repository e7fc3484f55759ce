"""Delays and carrier offsets: in the link, in files, and in every detector's search."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DETECTORS, errors, rayleigh, read_csv, tiny_scenario
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import link
from unfold.frontend.dictionary import Dictionary
from unfold.io.checkpoint import read_checkpoint

GROUPS = unfold.load_scenario("small", subcarriers=2, carrier_offset=0.5, guard=1)


@given(st.integers(0, 4), st.sampled_from([0, 0.3, 2.0]), st.sampled_from([1, 4]), st.integers(0, 99))
def test_the_link_is_the_stated_model(guard, reach, sequences, seed):
    scenario = tiny_scenario(guard=guard, carrier_offset=reach, sequences=sequences, noise_var=0)
    frames, rows = unfold.simulate(scenario, 1, seed), 12 + guard
    y = torch.zeros_like(frames.y[0])
    for device in frames.active[0].nonzero()[:, 0].tolist():
        delay = int(frames.delay[0, device]) if guard else 0
        turn = torch.exp(
            2j * torch.pi * (frames.offset[0, device] if reach else 0) * (torch.arange(rows) - 5.5).double() / 12
        )
        own = slice(device * sequences, (device + 1) * sequences)
        y += (
            turn[:, None]
            * torch.nn.functional.pad(frames.codebook[:, own], (0, 0, delay, guard - delay))
            @ frames.signal[0, own]
        )
    torch.testing.assert_close(frames.y[0], y)


def test_an_offset_goes_on_through_the_subframes():
    frames = unfold.simulate(tiny_scenario(carrier_offset=0.5, sequences=1, guard=3), 2)
    first, second = frames.signal[frames.active][:, [0, 2]].T
    torch.testing.assert_close(second / first, torch.exp(2j * torch.pi * frames.offset[frames.active] * 15 / 12))


def test_delays_and_offsets_are_found():
    frames = unfold.simulate(rayleigh(guard=3, carrier_offset=0.5), 8)
    found = unfold.detect(unfold.load_detector("auto", max_offset=0.5), frames)
    rates, hits = unfold.measure(frames, found), found.active & frames.active
    assert rates["ader"] < 0.01 and rates["wrong_delay_rate"] < 0.03 and rates["ber"] < 0.1
    assert (found.offset - frames.offset)[hits].abs().median() < 0.07 and found.llr.shape == (8, 100, 1, 1)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (rayleigh(carrier_offset=0.5, snr_db=40), {"max_offset": 0.5}),
        (rayleigh(guard=2, fractional_delays=True, snr_db=30), {"fractional_delays": True}),
        (rayleigh(carrier_offset=0.4, length=30, snr_db=10), {}),
        (rayleigh(link.Tone(), guard=2, carrier_offset=0.3, snr_db=10), {"max_offset": 0.3}),
        (GROUPS.change(snr_db=20), {"max_offset": 0.5}),
        (GROUPS, {"max_offset": 0.5, "checkpoint": "shipped_v3"}),
    ],
    ids=["no ghosts from the grid", "fractional", "told nothing", "with a tone", "groups", "groups in noise"],
)
def test_few_errors_out_of_step(scenario, options):
    assert errors(unfold.load_detector("auto", **options), unfold.simulate(scenario, 4)) <= 2


def test_a_search_after_adapt():
    scenario = rayleigh(link.Tone(), link.NoisyAntennas(), guard=1, carrier_offset=0.25, snr_db=10)
    seen = unfold.simulate(scenario, 24, split="validation")
    fitted = unfold.adapt(unfold.load_detector("auto", max_offset=0.25), seen, report=None)
    assert errors(fitted, unfold.simulate(scenario, 4)) <= 3


@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_searches(name):
    sizes = {"devices": 12, "active": 2, "length": 32, "antennas": 8, "snr_db": 15}
    frames = unfold.simulate(unfold.load_scenario("large", guard=2, carrier_offset=0.3, **sizes), 2)
    found = unfold.detect(unfold.load_detector(name, max_offset=0.3), frames)
    assert found.delay[frames.active].equal(frames.delay[frames.active].to(found.delay))
    assert found.index[frames.active].equal(frames.index[frames.active])


@given(st.integers(1, 5), st.floats(0, 2), st.booleans())
def test_the_grid_covers_its_range(guard, reach, fractional):
    grid = Dictionary.of(unfold.simulate(tiny_scenario(guard=guard), 1), reach, fractional).grid
    for corner in ([0.0, -reach], [guard, reach], [guard // 2, reach / 3]):
        assert ((grid - torch.tensor(corner)).abs() <= torch.tensor([0.2001, 0.1251])).all(1).any()


def test_files_carry_the_guard_and_the_shifts(cli, refused):
    link_ = "scenario=large scenario.devices=20 scenario.active=3 scenario.guard=2 scenario.carrier_offset=0.3"
    cli(f"simulate {link_} frames=3 output=frames.mat")
    frames = unfold.load_frames("frames.mat")
    assert frames.guard == 2 and frames.delay.max() == 2 and frames.offset.any()
    assert "offset error" in cli("detect detector=somp detector.max_offset=0.3 input=frames.mat output=found.csv").out
    assert {"delay", "offset"} <= read_csv("found.csv")[0].keys()
    np.savez("bare.npz", Y=frames.y, Phi=frames.codebook, sequences=2, antennas=32)
    assert "guard=2" in refused("detect input=bare.npz")
    assert "estimated" in cli("detect detector=somp input=bare.npz guard=2").err
    assert "lower max_offset" in refused("detect input=frames.mat detector.max_offset=1e6")
    with pytest.raises(unfold.InputError, match="guard=2"):
        unfold.Frames(frames.y, frames.codebook, 1.0, 2, 32)


@pytest.mark.parametrize("name", ["stf_unfolded", "lamp"])
def test_training_out_of_step(cli, name):
    scenario, start = tiny_scenario(guard=1, carrier_offset=0.2), {"name": name, "layers": 3, "max_offset": 0.2}
    unfold.train(start, scenario, 2, data={"batch": 4}, validation={"batches": 1}, output="run")
    last = read_checkpoint(Path("run/resume.safetensors"), "training")[0]
    step = {key: value for key, value in last.items() if "state_dict/detector.layer.step" in key and ".raw" in key}
    assert all(value.any() for key, value in step.items() if "residual_weight" not in key)  # idle in the first layers
    assert (
        "offsets ±0.2" in unfold.evaluate("run/best.safetensors", scenario, 2, validation_frames=2).rows[0]["detector"]
    )


def test_a_search_on_a_clustered_channel_is_not_biased_towards_misses():
    frames = unfold.simulate(unfold.load_scenario("large", length=14, carrier_offset=0.5), 32)
    found = unfold.load_detector("auto", max_offset=0.5)(frames)
    assert float(found.score.sum()) == pytest.approx(int(frames.active.sum()), rel=0.08)


def test_a_search_over_groups_makes_under_half_the_errors_of_covariance_ml():
    frames = unfold.simulate(GROUPS, 16)
    ours, classical = (unfold.load_detector(name, max_offset=0.5) for name in ("auto", "covariance_ml"))
    assert errors(ours, frames) < errors(classical, frames) / 2
