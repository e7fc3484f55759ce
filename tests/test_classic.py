"""LISTA, ALISTA, LAMP and LVAMP, and detectors that belong to one codebook."""

from dataclasses import replace

import pytest
import torch
from helpers import read_csv, tiny_scenario

import unfold

NETWORKS = ["lista", "alista", "lamp", "lvamp"]
BRIEFLY = {"validation": {"every": 40, "batches": 2}, "report": None}


def sparse(**settings):
    return unfold.load_scenario("sparse_recovery", **{"devices": 100, "active": 10, "length": 50} | settings)


@pytest.mark.parametrize("shrinkage", ["soft", "bernoulli_gaussian"])
@pytest.mark.parametrize("name", NETWORKS)
def test_untrained_each_is_sound(name, shrinkage):
    detector = unfold.load_detector(name, layers=30, shrinkage=shrinkage)
    for scenario, most in ((sparse(), 0.02), (sparse(real=False, antennas=4), 0.02), (tiny_scenario(sequences=4), 0.8)):
        frames = unfold.simulate(scenario, 8)
        first, *_, last = (unfold.measure(frames, found)["nmse"] for found in unfold.trace(detector, frames))
        assert last < min(first, most)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_gradient_follows_the_thresholds_as_they_rise_with_the_step(name):
    """Without that part, long training drifts to steps that diverge."""
    frames = unfold.simulate(sparse(devices=12, active=3, length=6, real=False, antennas=2), 1)
    detector = unfold.load_detector(name, "exact", layers=3, codebook=frames)
    weights = {key: value.double() + ("size" in key) for key, value in detector.named_parameters()}

    def log_odds(*values):
        return torch.func.functional_call(detector, dict(zip(weights, values, strict=True)), frames).log_odds

    inputs = [each.detach().requires_grad_() for each in weights.values()]
    assert torch.autograd.gradcheck(log_odds, inputs, fast_mode=True)


def test_lamp_is_amp_on_real_numbers():
    frames, seen = unfold.simulate(sparse(), 1), []
    detector = unfold.load_detector("lamp", "exact", layers=5, whiten=False, shrinkage="soft")
    detector.layer.step.register_forward_hook(lambda *given: seen.append(given[2].mean.dtype))
    phi, y = frames.codebook.real, frames.y[0].real
    x, v = torch.zeros(100, 1).double(), y
    for _ in range(5):
        x = torch.nn.functional.softshrink(x + phi.T @ v, 1.15035 * float(v.square().mean().sqrt()))
        v = y - phi @ x + min(int(x.count_nonzero()) / 50, 1) * v
    torch.testing.assert_close(detector(frames).estimate[0].real, x, rtol=1e-3, atol=1e-5)
    assert set(seen) == {torch.float64}


@pytest.mark.parametrize(("name", "tied"), [("lista", True), ("alista", False), ("lamp", False), ("lvamp", True)])
def test_the_defaults_train_each_for_its_own_codebook(cli, name, tied):
    trained = unfold.train({"name": name, "layers": 3, "tied": tied}, sparse(), 40, output="run", **BRIEFLY)
    entries = {"trained": "run/best.safetensors", "start": {"name": name, "layers": 3}, "live": trained}
    stored, start, live = unfold.evaluate(entries, sparse(), 64, validation_frames=16).rows
    assert start["nmse_ratio"] > 1 and live["nmse"] == stored["nmse"]
    with pytest.raises(unfold.InputError, match="trained for one codebook"):
        unfold.detect(trained, unfold.simulate(sparse(), 1))
    with pytest.raises(unfold.InputError, match="one codebook"):
        unfold.evaluate(trained, sparse(length=40), 1)


def test_errors_by_layer():
    detectors, scenario = {"lamp": {"name": "lamp", "layers": 4}, "somp": "somp"}, sparse()
    layers, last = (
        unfold.evaluate(detectors, scenario, 32, validation_frames=8, by_layer=each) for each in (True, False)
    )
    assert [(row["detector"], row["layer"]) for row in layers.rows] == [
        *(("lamp", n) for n in (1, 2, 3, 4)),
        ("somp", 1),
    ]
    for key in ("ader", "nmse", "nmse_low", "tuned_threshold"):
        assert layers.rows[3][key] == pytest.approx(last.rows[0][key])
    assert layers.rows[0]["nmse_low"] > layers.rows[3]["nmse_high"] and "lamp, layer 4" in str(layers)
    assert layers.plot("nmse").axes[0].get_xlabel() == "layers"


def test_the_published_figure(cli):
    cli("reproduce figure=lista steps=1 frames=64 output=out")
    rows = {(row["detector"], row["layer"]): row for row in read_csv("out/lista.csv")}
    assert float(rows["support oracle", "6"]["nmse_db"]) == pytest.approx(-46, abs=0.7)
    assert rows["LISTA", "6"]["published_db"] == "-22.27" and len(rows) == 42


@pytest.mark.parametrize("name", NETWORKS)
def test_gradients_are_finite_where_a_whole_device_is_shrunk_away(name):
    detector, frames = (
        unfold.load_detector(name, shrinkage="soft").requires_grad_(),
        unfold.simulate(unfold.load_scenario("small"), 2),
    )
    (detector(frames).estimate - frames.signal).abs().square().sum().backward()
    assert all(each.grad.isfinite().all() for each in detector.layer.parameters())


def test_what_a_network_remembers_of_a_codebook_follows_its_values():
    first, second = (unfold.simulate(tiny_scenario(), 2, seed) for seed in (1, 2))
    network = unfold.load_detector("lvamp")
    alone = network(second).estimate
    network(first)
    first.codebook.copy_(second.codebook)
    assert network(replace(second, codebook=first.codebook)).estimate.equal(alone)


@pytest.mark.parametrize("name", ["lista", "alista"])
def test_steps_far_beyond_the_stable_one_do_not_run_away(name):
    frames = unfold.simulate(unfold.load_scenario("cell_free"), 32)
    network = unfold.load_detector(name, codebook=frames.codebook)
    network.layer.step.size.raw.fill_(1.2)  # a fixed threshold lets X̂ grow 100,000-fold
    assert (frames.codebook @ network(frames).estimate.to(frames.y)).norm() < 2 * frames.y.norm()
