"""Detectors as ordinary PyTorch modules."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import DETECTORS, assert_identical, tiny_frames, tiny_scenario
from torch import nn

import unfold
from unfold import layers, link

NETWORKS = ["lista", "alista", "lamp", "lvamp"]
BRIEFLY = {"validation": {"batches": 1}, "report": None}


def sparse(count=8, seed=0, **settings):
    own = {"devices": 40, "active": 3, "length": 20} | settings
    return unfold.simulate(unfold.load_scenario("sparse_recovery", **own), count, seed)


def stepped(detector, frames):
    """After a step of a plain loop."""
    weights = list(detector.requires_grad_().parameters())
    found = detector(frames)
    if found.score.requires_grad:
        ((found.estimate - frames.signal).abs().square().mean() + found.score.mean()).backward()
        torch.optim.Adam(weights, 0.01).step()
    return detector.requires_grad_(False)


@pytest.fixture(scope="module")
def receiver():
    frames = unfold.simulate(tiny_scenario(impairments=[link.DcOffset()]), 16)
    return frames, unfold.adapt("somp", frames, report=None).site


@pytest.mark.parametrize("name", DETECTORS)
def test_state_dicts_copies_and_files_give_the_same_outputs(name, receiver, tmp_path, monkeypatch):
    (frames, site), untrained = receiver, unfold.load_detector(name, checkpoint="untrained")
    monkeypatch.setattr("unfold.adaptation.learn_calibration", lambda *_: (site, []))
    trained = stepped(unfold.load_detector(name, **{"codebook": frames} if name in NETWORKS else {}), frames[:2])
    for detector in (untrained, trained, unfold.adapt(trained, frames)):
        fresh = unfold.load_detector(name)
        fresh.load_state_dict(detector.state_dict())
        unfold.save_detector(detector, tmp_path / "own.safetensors")
        torch.save(detector, tmp_path / "own.pt")
        files = (
            unfold.load_detector(name, checkpoint=tmp_path / "own.safetensors"),
            torch.load(tmp_path / "own.pt", weights_only=False),
        )
        for other in (fresh, copy.deepcopy(detector), *files):
            assert_identical(other(frames[:2]), detector(frames[:2]))
            assert not any(each.requires_grad for each in other.parameters())


class Own(layers.Detector):
    """Its matrix is for the columns of Φ at the norms that it was given."""

    one_codebook = True

    def __init__(self):
        super().__init__("fast", False)

    def bind(self, frames):
        self.back = nn.Parameter(frames.codebook.pinverse().cfloat())

    def detect(self, frames, codebook):
        x = self.back @ frames.y
        return unfold.Detection.joint(x.abs().mean(2).tanh(), 0.5, torch.zeros(*x.shape, dtype=torch.long), x)


def test_a_codebook_gives_the_whole_network(cli, caplog):
    frames = sparse()
    whole = unfold.load_detector("lista", layers=2, codebook=frames.codebook.real.numpy())
    assert sum(each.numel() for each in whole.parameters()) == 40 * 20 + 40 * 40 + 11
    assert stepped(whole, frames).layer.step.lateral.raw.any() and not caplog.text
    for own in (
        unfold.load_detector(Own(), codebook=frames),
        unfold.load_detector("own", _target_=f"{__name__}.Own", codebook=frames.codebook),
    ):
        fresh = Own()
        fresh.load_state_dict(own.state_dict())
        assert fresh.back.shape == (40, 20) and fresh.back.equal(own.back)
    with pytest.raises(unfold.InputError, match="takes no codebook"):
        unfold.load_detector("somp", codebook=frames.codebook)

    part = unfold.load_detector("lista", layers=2)
    part(frames), stepped(unfold.load_detector("alista"), frames)
    assert not caplog.text
    stepped(part, frames), stepped(part, frames)
    assert caplog.text.count("codebook=phi") == 1
    part.bind(frames)
    unfold.save_detector(part, "bound.safetensors")
    torch.testing.assert_close(
        unfold.load_detector("lista", checkpoint="bound.safetensors").state_dict(), part.state_dict()
    )


def test_weights_that_load_into_a_resting_network_are_trained(cli):
    frames, fresh = sparse(40), unfold.load_detector("lamp", layers=2)
    fresh.load_state_dict(unfold.load_detector("lamp", layers=2, codebook=frames).state_dict())
    assert unfold.train(fresh, frames, 10, **BRIEFLY).layer.step.back.raw.any()


@pytest.mark.parametrize("name", ["lista", "own"])
def test_its_own_codebook_is_accepted_at_any_norms_and_level(name):
    frames, norms = sparse(), torch.logspace(-1, 1, 40, dtype=torch.float64)
    own = unfold.load_detector(
        Own() if name == "own" else name, codebook=frames.codebook * (3 if name == "lista" else 1)
    )
    expected, other = own(frames), replace(frames, codebook=frames.codebook * norms)
    torch.testing.assert_close(own(other).estimate * norms[:, None].float(), expected.estimate, rtol=1e-3, atol=1e-4)
    for level in (1e-3, 1e3):
        loud = replace(other, y=other.y * level, noise_var=other.noise_var * level**2)
        for part, wanted in ((loud, expected.estimate), (loud[3], expected.estimate[3:4])):
            found = unfold.detect(own, part).estimate * (norms[:, None] / level).float()
            torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-4)
    with pytest.raises(unfold.InputError, match="one codebook"):
        own(sparse(seed=1))


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded", *NETWORKS])
def test_a_real_problem_exports_with_a_free_batch_size(name):
    frames = sparse().to(torch.complex64)
    detector = unfold.load_detector(
        name, checkpoint="untrained", layers=2, **{"codebook": frames} if name in NETWORKS else {}
    )

    class Plain(nn.Module):
        def __init__(self):
            super().__init__()
            self.detector, self.codebook = detector, frames.codebook.real.clone()

        def forward(self, y, noise_var):
            return self.detector(unfold.Frames(y, self.codebook, noise_var, 1, 1)).estimate

    y, noise_var, batch = frames.y.real.clone(), frames.noise_var.clone(), {0: torch.export.Dim("batch")}
    graph = torch.export.export(Plain(), (y, noise_var), dynamic_shapes=(batch, batch)).module()
    torch.testing.assert_close(graph(y[:5], noise_var[:5]), detector(frames[:5]).estimate, rtol=1e-3, atol=1e-4)


def test_whether_a_problem_is_real_is_settled_once():
    frames, detector = sparse().to(torch.complex64).blind(), unfold.load_detector("lvamp", layers=3)
    expected = detector(frames).estimate
    for found in (
        torch.export.export(detector, (frames,)).module()(frames),
        torch.compile(detector, backend="eager")(frames),
        detector(replace(frames, y=frames.y + 1e-8j, codebook=frames.codebook - 1e-8j)),
    ):
        torch.testing.assert_close(found.estimate, expected, rtol=1e-3, atol=1e-4)
    mixed = replace(frames, y=torch.cat([frames.y[:1], 1j * frames.y[1:]]))
    assert frames.real and frames[0].real and not mixed.real and not mixed[0].to(torch.complex128).real


def test_the_values_in_effect_are_written_for_matlab(cli):
    unfold.save_detector(own := unfold.load_detector("ae_unfolded"), "ae.npz")
    values = np.load("ae.npz")
    assert values["neighbour_weights"].shape == (10, 4) and values["damping"].shape == (10,)
    assert values["damping"][3] == pytest.approx(float(own.layer.step.damping(3, torch.zeros(1))))

    frames, seen = sparse(), []
    lista = stepped(unfold.load_detector("lista", layers=2, codebook=frames), frames)
    unfold.save_detector(lista, "lista.mat")
    lista.layer.step.register_forward_hook(lambda _, given, found: seen.append((given[0], found.mean)))
    lista(frames)
    values, (state, u) = scipy.io.loadmat("lista.mat"), seen[1]
    np.testing.assert_allclose(values["B"] @ state.y.numpy() + values["S"] @ state.message.numpy(), u, atol=1e-4)
    assert values["threshold_factor"].shape == (2, 1) and np.allclose(values["Phi"], frames.codebook.real)
    with pytest.raises(unfold.InputError, match="codebook=phi"):
        unfold.save_detector(unfold.load_detector("lista"), "part.mat")
    unfold.save_detector(unfold.load_detector("auto"), "auto.mat")
    assert len(scipy.io.loadmat("auto.mat")) > 100 and not Path("part.mat").exists()


def test_untrained_lista_forms_no_square_matrix():
    frames, shapes, detector = sparse(), [], unfold.load_detector("lista")
    detector.layer.step.register_forward_pre_hook(
        lambda _, given: shapes.extend(each.shape for each in given[0].weights)
    )
    whole = unfold.load_detector("lista", codebook=frames)
    torch.testing.assert_close(detector(frames).estimate, whole(frames).estimate, rtol=1e-3, atol=1e-4)
    assert set(shapes) == {(1, 40, 20)}


OWN_NAMES = ("max_offset", "interference", "fractional_delays", "site", "front", "options", "see")


class Settings(layers.Detector):
    def __init__(self, max_offset=3):
        super().__init__("fast", False)
        for name in OWN_NAMES:
            setattr(self, name, max_offset)

    def detect(self, frames, codebook):
        return unfold.load_detector("somp").detect(frames, codebook)


def test_a_subclass_keeps_its_own_attributes(cli):
    frames = tiny_frames("stf", subcarriers=1, subframes=1)
    unfold.save_detector(unfold.load_detector("own", _target_=f"{__name__}.Settings", max_offset=4), "own.safetensors")
    for own, value in (
        (Settings(), 3),
        (unfold.load_detector("own", _target_=f"{__name__}.Settings", checkpoint="own.safetensors"), 4),
    ):
        assert [getattr(own, name) for name in OWN_NAMES] == [value] * 7 and unfold.detect(own, frames).offset is None
    for name in ("somp", "auto"):
        ours = unfold.load_detector(name)
        ours.max_offset = 0.25
        assert ours.max_offset == 0.25 and ours(frames).offset.any()
