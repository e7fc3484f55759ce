"""The bitwise claims, and agreement with the authors' code."""

import numpy as np
import pytest
import torch
from helpers import DETECTORS, ROOT, assert_identical, frames_of, home_scenario, tiny_frames

import unfold
from unfold.frames import map_tensors
from unfold.studies.plain import plain_jabid

GOLDEN = [
    (path, key.removesuffix(".estimate"))
    for path in sorted((ROOT / "tests/golden").glob("*.npz"))
    for key in np.load(path).files
    if key.endswith(".estimate")
]


def test_golden_files_cover_every_released_detector():
    assert {name for _, name in GOLDEN} == {
        "stf_released",
        "ae_released",
        "benchmark1",
        "gmmv_amp",
        "somp",
        "section_amp",
    }


@pytest.mark.parametrize(("path", "name"), GOLDEN, ids=[f"{path.stem}-{name}" for path, name in GOLDEN])
def test_agrees_with_the_authors_code(path, name):
    golden = np.load(path)
    found = unfold.detect(unfold.load_detector(name, "exact"), unfold.load_frames(path))
    active, estimate = golden[f"{name}.active"], golden[f"{name}.estimate"]
    assert np.array_equal(found.active, active)
    assert np.array_equal(found.iterations, golden[f"{name}.iterations"])
    assert np.array_equal(found.index.numpy()[active], golden[f"{name}.index"].reshape(found.index.shape)[active])
    assert np.linalg.norm(found.estimate.numpy() - estimate) < 1e-9 * np.linalg.norm(estimate)


@pytest.mark.parametrize("name", ["stf_paper", "stf_released", "ae_paper", "ae_released"])
@pytest.mark.parametrize("settings", [{}, {"sequences": 4, "length": 40, "devices": 37}])
def test_layers_equal_the_plain_loop(name, settings):
    frames = frames_of(home_scenario(name), 2, **settings)
    found = unfold.load_detector(name, "exact")(frames)
    for number, y in enumerate(frames.y):
        plain = plain_jabid(y, frames.codebook, float(frames.noise_var[number]), frames.sequences, name)
        assert torch.equal(found.estimate[number], plain.estimate)
        assert torch.equal(found.score[number], plain.score)
        assert torch.equal(found.active[number], plain.active)
        assert found.iterations[number] == plain.iterations


@pytest.mark.parametrize("family", ["stf", "ae"])
@pytest.mark.parametrize("tied", [False, True])
def test_unfolded_starts_as_the_analytic_detector(family, tied):
    frames = frames_of(home_scenario(family), 2)
    unfolded = unfold.load_detector(f"{family}_unfolded", "exact", "untrained", tied=tied).requires_grad_()
    assert_identical(unfolded(frames), unfold.load_detector(f"{family}_paper", "exact", layers=unfolded.layers)(frames))


@pytest.mark.parametrize("name", DETECTORS)
def test_a_frame_does_not_depend_on_its_batch(name):
    frames, detector = tiny_frames(name), unfold.load_detector(name, "exact")
    order = torch.tensor([2, 0])
    assert_identical(detector(frames[order]), map_tensors(detector(frames), lambda values: values[order]))
