"""A GPU gives the CPU's results. `pytest -m gpu` runs these, and they skip without one."""

import pytest
import torch
from helpers import DETECTORS, tiny_frames, tiny_scenario

import unfold

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


@pytest.mark.parametrize("name", DETECTORS)
def test_detection_matches_the_cpu(name):
    detector, frames = unfold.load_detector(name, "exact"), tiny_frames(name, length=16)
    expected, detection = detector(frames), detector.cuda()(frames.to("cuda"))
    assert detection.active.is_cuda and detection.active.cpu().equal(expected.active)
    torch.testing.assert_close(detection.estimate.cpu(), expected.estimate, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_training_changes_the_weights(cli, name):
    start = unfold.load_detector(name, checkpoint="untrained", layers=4)
    trained = unfold.train(start, tiny_scenario(antennas=8), 30, trainer={"accelerator": "gpu"}, report=None)
    assert any(not new.cpu().equal(old) for new, old in zip(trained.parameters(), start.parameters(), strict=True))
