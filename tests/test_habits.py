"""What PyTorch users do without thinking."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DETECTORS, TINY, assert_identical, frames_of, tiny_frames, tiny_scenario
from torch import nn

import unfold


@pytest.fixture
def default_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", DETECTORS)
def test_precisions_and_autocast(name):
    frames, detector = tiny_frames(name, length=20), unfold.load_detector(name)
    expected = detector(frames)
    with torch.autocast("cpu"):
        assert_identical(detector(frames), expected)
    double = detector.double()(frames)
    assert double.estimate.dtype == torch.complex128 and torch.equal(double.active, expected.active)
    assert_identical(detector.float()(frames), expected)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_default_dtype_of_float64(name, default_float64):
    frames = tiny_frames(name, length=20)
    fast, exact = (unfold.detect(unfold.load_detector(name, mode), frames) for mode in ("fast", "exact"))
    assert torch.equal(fast.active, exact.active) and fast.estimate.dtype == torch.complex64


@pytest.mark.parametrize(
    "link", [{"spread": 2, "speed_kmh": 90}, {"channel": "cdl_a"}, {"channel": "rayleigh"}, {"codebook": "designed"}]
)
def test_training_and_evaluation_under_float64(link, default_float64, tmp_path):
    scenario = tiny_scenario(**link)
    trained = unfold.train(
        "stf_unfolded", scenario, 1, output=tmp_path, validation={"batches": 1}, data={"batch": 2, "mix": [{}]}
    )
    assert unfold.evaluate([trained], scenario, 2).rows[0]["nmse"] > 0


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
@pytest.mark.parametrize("name", ["stf_unfolded", "stf_structured"])
def test_lightnings_precisions(cli, name, precision):
    sizes = "trainer.max_steps=2 validation.batches=1 data.batch=2"
    assert (
        "2 steps, 0 skipped"
        in cli(f"train {TINY} detector={name} {sizes} +trainer.precision={precision} output=run").out
    )
    assert unfold.load_detector(name, checkpoint="run/best.safetensors")(tiny_frames(name)).score.isfinite().all()


def test_half_precision_weights_are_refused(refused):
    assert "bf16-mixed" in refused("train +trainer.precision=bf16-true")


def test_frames_take_numpy_and_index_like_a_sequence():
    frames = tiny_frames("stf", 4)
    arrays = frames.y.numpy(), np.asfortranarray(frames.codebook.numpy()), np.float64(frames.noise_var[0])
    for kind in (np.uint8, np.float32, np.int64, bool):
        truth = frames.active.numpy().astype(kind), frames.index.numpy().astype(np.int32), frames.signal.numpy()
        assert_identical(unfold.Frames(*arrays, np.int64(2), np.array(2), 2.0, *truth), frames)
    assert_identical(frames[-1], frames[3:])
    assert_identical(frames[np.int64(0)], frames[:1])
    assert [len(one) for one in frames] == [1] * 4
    with pytest.raises(IndexError):
        frames[4]
    single = frames.to(torch.complex64)
    assert (single.y.dtype, single.noise_var.dtype, single.index.dtype) == (torch.cfloat, torch.float, torch.long)
    for change, message in (({"active": frames.index[..., 0] * 2}, "0 and 1"), ({"y": frames.y.real}, "Y is real")):
        with pytest.raises(unfold.InputError, match=message):
            replace(frames, **change)
    with pytest.raises(unfold.InputError, match="MPS has no float64"):
        frames.to("mps", torch.complex128)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_column_of_zeros_is_refused(name):
    frames = tiny_frames(name)
    with pytest.raises(unfold.InputError, match="column 7"):
        unfold.load_detector(name)(replace(frames, codebook=frames.codebook * (torch.arange(40) != 7)))


def test_tied_weights_are_saved(tmp_path):
    module = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    module[1].weight = module[0].weight
    unfold.save_detector(module, tmp_path / "tied.safetensors")
    saved = module[0].weight.detach().clone()
    nn.init.zeros_(module[0].weight)
    loaded = unfold.load_detector(module, checkpoint=tmp_path / "tied.safetensors")
    assert loaded[0].weight is loaded[1].weight and torch.equal(loaded[0].weight, saved)


def test_no_call_touches_a_global_generator(tmp_path, monkeypatch):
    from sionna import phy

    def states():
        own = phy.config.torch_rng().get_state().tolist(), phy.config.np_rng.bit_generator.state, phy.config.seed
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(), own

    monkeypatch.setattr(torch.cuda, "manual_seed_all", pytest.fail)
    phy.config.seed = 5
    before = states()
    frames_of("uma", 1, antennas=4)
    unfold.load_detector("auto", checkpoint="untrained")
    trained = unfold.train("stf_structured", tiny_scenario(), 1, output=tmp_path, validation={"batches": 1})
    unfold.evaluate([trained, "covariance_ml"], tiny_scenario(codebook="designed"), 2, validation_frames=2)
    assert states() == before
