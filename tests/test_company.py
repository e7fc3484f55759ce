"""Neither the order of the frames nor the others in their batch change a result."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DETECTORS, tiny_frames, tiny_scenario
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold

FEW = settings(max_examples=2)


def in_adc_units(frames):
    return replace(frames, y=3000 * frames.y, signal=3000 * frames.signal, noise_var=9e6 * frames.noise_var)


def idle(frames):
    return replace(
        frames, y=frames.y - frames.codebook @ frames.signal, signal=0 * frames.signal, active=frames.active & False
    )


def exact(name, **options):
    """A few iterations in float64, which keep any rounding small."""
    short = {"layers": 4} if name.endswith(("paper", "released", "amp", "benchmark1")) and name != "section_amp" else {}
    return unfold.load_detector(name, **short, **options).double()


@pytest.mark.parametrize("options", [{"max_offset": 0.5}, {"interference": True}], ids=str)
@pytest.mark.parametrize("name", DETECTORS)
@FEW
@given(seed=st.integers(1, 99))
def test_a_frames_scores_do_not_depend_on_its_batch(name, options, seed):
    frames = tiny_frames(name, 3, seed, active=6, active_min=1, carrier_offset=0.5, subcarriers=1, snr_db=15)
    detector = exact(name, **options)
    together, alone = detector(frames), unfold.Detection.cat([detector(one) for one in frames])
    torch.testing.assert_close(alone.score, together.score, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", DETECTORS)
@FEW
@given(order=st.permutations(range(6)))
def test_physical_units_are_found_in_any_order_and_among_idle_frames(name, order):
    frames, detector = tiny_frames(name, 6), exact(name)
    capture = in_adc_units(unfold.Frames.cat([frames[:2], idle(frames[2:])]))
    shuffled, busy = (unfold.detect(detector, capture[which]).score for which in (order, slice(2)))
    torch.testing.assert_close(shuffled[torch.tensor(order).argsort()][:2], busy, rtol=0, atol=1e-6)


def test_a_file_that_starts_idle_and_has_no_noise_var(cli, caplog):
    frames, rows = unfold.simulate(unfold.load_scenario("small", length=40, snr_db=30, subcarriers=2), 48), []
    for parts in ([idle(frames[:36]), frames[36:]], [frames[36:], idle(frames[:36])]):
        capture = in_adc_units(unfold.Frames.cat(parts))
        arrays = {
            "Y": capture.y,
            "Phi": capture.codebook,
            "active": capture.active,
            "index": capture.index,
            "X": capture.signal,
        }
        np.savez("capture.npz", **arrays)
        rows += unfold.evaluate("stf_released", "capture.npz", sequences=2, antennas=2, subframes=2).rows
    assert rows[0]["nmse"] == pytest.approx(rows[1]["nmse"], rel=1e-3) and rows[0]["nmse"] < 2e-3
    assert len({each.message for each in caplog.records if "estimated" in each.message}) == 1


def test_training_on_frames_does_not_depend_on_their_order(cli):
    codebook = unfold.simulate(tiny_scenario(), 1).codebook
    ordered = unfold.Frames.cat(
        [unfold.simulate(tiny_scenario(snr_db=snr), 8, snr, codebook=codebook) for snr in (30, 10, 0)]
    )

    def weights(frames, shuffle=True):
        options = {"validation": {"batches": 1}, "data": {"batch": 4, "shuffle": shuffle}, "report": None}
        return unfold.train({"name": "lamp", "layers": 2}, frames, 4, **options).layer.step.back.raw

    assert weights(ordered).any() and weights(ordered).equal(weights(ordered[list(range(24))[::-1]]))
    assert not weights(ordered).equal(weights(ordered, shuffle=False))


def test_refined_offsets_do_not_depend_on_the_batch():
    frames = tiny_frames("ae", 4, active=8, active_min=1, carrier_offset=0.5, subcarriers=1, snr_db=15)
    detector = exact("auto", max_offset=0.5)
    together, alone = detector(frames), unfold.Detection.cat([detector(one) for one in frames])
    assert len(set(together.active.sum(1).tolist())) > 1
    torch.testing.assert_close(alone.offset, together.offset, rtol=0, atol=1e-6)
