"""What went wrong is said, and what was given is kept as it is."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import read_csv, tiny_scenario

import unfold


def on_off_frames():
    """AMP diverges on a matrix of zeros and ones."""
    rng = np.random.default_rng(0)
    phi, active = (rng.random((30, 60)) < 0.5) / 15**0.5, rng.random((4, 60)) < 0.08
    y = phi @ (active[..., None] * rng.normal(size=(4, 60, 1))) + 0.004 * rng.normal(size=(4, 30, 1))
    return unfold.Frames(y, phi, 0.004**2, 1, 1, active=active)


def empty_frames():
    frames = unfold.simulate(unfold.load_scenario("small"), 4, seed=1)
    return replace(frames, y=frames.y - frames.codebook @ frames.signal, active=frames.active & False, signal=None)


@pytest.mark.parametrize(("make", "words"), [(on_off_frames, "diverged in"), (empty_frames, "nearly every device")])
def test_a_failure_gets_a_notice_everywhere(cli, caplog, make, words):
    frames = make()
    for name, fails in (("stf_released", True), ("auto", False)):
        for call in (lambda own: unfold.detect(own, frames), lambda own: unfold.evaluate(own, frames)):
            caplog.clear()
            call(unfold.load_detector(name))
            assert (words in caplog.text) == fails
    unfold.save_frames(frames, "frames.npz")
    assert words in cli("detect input=frames.npz").err


def test_false_alarms_on_a_real_problem_need_no_labels():
    frames = unfold.simulate(unfold.load_scenario("sparse_recovery", devices=120, active=10, length=60, snr_db=20), 400)
    found = unfold.load_detector("auto")(frames)
    found = found.at_threshold(unfold.threshold_for_false_alarms(found.score, 1e-3))
    assert 0.5e-3 < unfold.measure(frames, found)["false_alarm_rate"] < 2e-3


@pytest.mark.parametrize("blocks", [np.eye(2), [[1, -1], [1, 1]]], ids=["two slots", "a Hadamard pair"])
def test_a_real_matrix_in_blocks_stays_real_unless_that_is_stated(cli, blocks):
    phi = np.kron(blocks, np.random.default_rng(0).normal(size=(3, 5)))
    np.savez("real.npz", Y=np.ones((4, 6, 1)), Phi=phi, noise_var=1, sequences=1, antennas=1)
    assert unfold.load_frames("real.npz").devices == 10 and unfold.load_frames("real.npz", iq_phi="blocks").devices == 5


def test_a_codebook_with_three_axes_is_named(cli):
    y, phi = np.ones((4, 30, 8), complex), np.ones((30, 60, 8), complex)
    np.savez("many.npz", Y=y, Phi=phi, noise_var=1, sequences=1, antennas=1)
    for read in (lambda: unfold.Frames(y, phi, 1, 1, 1), lambda: unfold.load_frames("many.npz")):
        with pytest.raises(unfold.InputError, match="one Phi for each frame or subcarrier is not supported"):
            read()


@pytest.mark.draws
def test_labels_stay_text(cli):
    labels = ["=1+1", "_mine", r"$\bm{W}$"]
    results = unfold.evaluate(dict.fromkeys(labels, "somp"), tiny_scenario(), 2, floors=False, output="out")
    assert [row["detector"] for row in results.rows] == labels
    assert [row["detector"] for row in read_csv("out/results.csv")] == ["'=1+1", *labels[1:]]
    assert [text.get_text() for text in results.plot("nmse").legends[0].get_texts()] == labels
