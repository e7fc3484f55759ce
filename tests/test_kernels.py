"""Each kernel of the structured detectors, against the part that it stands in for."""

import inspect
import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from helpers import frames_of
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from unfold._kernels import cache, lmmse, simd, source_digest, table
from unfold.detectors import replaceable
from unfold.detectors.amp import parts
from unfold.detectors.codebook import Codebook
from unfold.detectors.structured.network import Pointwise
from unfold.detectors.structured.routing import _covariance_per_slot
from unfold.frames import map_tensors
from unfold.layers import AmpStep, LmmseStep, PopulationUpdate


def narrowed(record):
    return map_tensors(record, lambda part: part.cfloat() if part.is_complex() else part.float())


def widened(record):
    return map_tensors(record, lambda part: part.cdouble() if part.is_complex() else part.double())


def assert_close(single, double, tolerance):
    """Tensor by tensor, within a share of each one's largest entry."""
    found, expected = [], []
    map_tensors(single, found.append), map_tensors(double, expected.append)
    assert len(found) == len(expected)
    for first, second in zip(found, expected, strict=True):
        torch.testing.assert_close(first.double(), second, rtol=0, atol=tolerance * float(second.abs().max()) + 1e-6)


@numba.njit
def log_in_place(values):
    for offset in range(0, values.size, simd.LANES):
        simd.store(values, offset, simd.log(simd.load(values, offset)))


def test_the_exponential_and_the_logarithm_are_accurate():
    values = np.linspace(-85, 85, 4096, dtype=np.float32)
    expected = np.exp(values.astype(np.float64))
    simd.exp_in_place(values)
    np.testing.assert_allclose(values, expected, rtol=5e-7)
    expected = np.log(values.astype(np.float64))
    log_in_place(values)
    np.testing.assert_allclose(values, expected, rtol=5e-7)


@given(*(st.integers(1, most) for most in (20, 37, 3, 19, 3, 6)), st.booleans())
def test_the_lmmse_kernel_and_step_solve(length, sequences, count, covariances, antennas, run, shared):
    generator, slots = torch.Generator().manual_seed(length), covariances * run

    def draw(*shape):
        return torch.randn(shape, dtype=torch.cdouble, generator=generator)

    rows, y = draw(1 if shared else count, sequences, length) / length**0.5, draw(count, antennas, slots, length)
    mean = draw(count, antennas, slots, sequences)
    prior, noise = draw(count, covariances, sequences).abs(), draw(count, covariances).abs() + 0.1
    own = rows[:, None]
    inverse = ((own * prior[..., None]).mT @ own.conj() + noise[..., None, None] * torch.eye(length)).inverse()
    gain = (own.conj() @ inverse * own).sum(3).real
    whitened = (y - mean @ own).unflatten(2, (covariances, run)) @ inverse.mT[:, None]
    r = mean + (whitened @ own[:, None].mH / gain[:, None, :, None]).flatten(2, 3)
    expected = (
        (1 / gain - prior).maximum(noise[..., None]),
        whitened.abs().square().sum(4).mean((1, 3)),
        inverse.diagonal(0, 2, 3).sum(2).real,
    )

    def planes(values):
        return torch.stack([values.real, values.imag], 2).flatten(1, 2)[:, :, :, None]

    inputs = rows, y, planes(mean), prior, noise
    for found in (lmmse.look(None, *narrowed(inputs), 1e-12), LmmseStep().look(*inputs, 1e-12)):
        assert_close((found.mean.view_as(inputs[2]), *found[1:]), (planes(r), *expected), 1e-4)


@pytest.mark.parametrize("look", [partial(lmmse.look, None), LmmseStep().look])
def test_a_strong_devices_variance_does_not_cancel(look):
    """φ = 1/s − γ, where γ is 10,000 times φ."""
    rows, prior = frames_of("large", 1).codebook.T[None].contiguous(), torch.zeros(1, 8, 200)
    prior[..., :5] = 1
    inputs = rows, torch.zeros(1, 1, 8, 30) + 0j, torch.zeros(1, 2, 8, 2, 100), prior, torch.full((1, 8), 1e-4)
    single, double = look(*narrowed(inputs), 1e-12), LmmseStep().look(*widened(inputs), 1e-12)
    torch.testing.assert_close(single.variance, double.variance.float(), rtol=0.02, atol=0)


LINKS = st.fixed_dictionaries(
    {
        "devices": st.integers(8, 21),
        "sequences": st.sampled_from([1, 2, 4]),
        "antennas": st.integers(1, 13),
        "subcarriers": st.integers(1, 3),
        "known_gains": st.booleans(),
    }
)


@pytest.fixture(scope="module")
def detectors():
    return {name: unfold.load_detector(name, "exact") for name in ("stf_structured", "ae_structured")}


def after_initial_rounds(detector, link, rounds=2):
    """A state in float64, which no kernel takes."""
    frames = frames_of("large", 2, active=3, length=10, **link)
    return detector.shared_rounds(detector.start(frames, Codebook(frames.codebook, frames.sequences, False)), rounds)


@settings(max_examples=25)
@given(LINKS, st.sampled_from(["stf_structured", "ae_structured"]), st.integers(0, 4), st.booleans())
def test_the_mixture_kernels_equal_the_denoiser(detectors, link, name, rounds, shaped):
    layer, state = detectors[name].shared, after_initial_rounds(detectors[name], link, rounds)
    state = _covariance_per_slot(state) if shaped else state
    seen = layer.step(state, 0)
    single, double = layer.denoiser(narrowed(state), narrowed(seen), 0), layer.denoiser(state, seen, 0)
    # E[u] is a ratio of two probabilities, so it is compared where it counts: in the estimate.
    assert_close(*((found.readout(), replace(found, channel=None)) for found in (single, double)), 2e-3)


@settings(max_examples=25)
@given(LINKS, st.integers(0, 4))
def test_the_angular_kernels_equal_the_denoiser(detectors, link, depth):
    detector = detectors["ae_structured"]
    state = _covariance_per_slot(after_initial_rounds(detector, link))
    state = replace(state, frame_hints=state.noise.new_ones(2, 6), device_hints=state.log_gains.repeat(1, 2, 1))
    state = detector.layer(state, depth)
    seen, denoiser = detector.layer.step(state, depth + 1), detector.layer.denoiser
    assert_close(denoiser(narrowed(state), narrowed(seen), depth + 1), denoiser(state, seen, depth + 1), 1e-4)


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_results_and_what_hooks_see_are_ordinary_tensors(name):
    """Inference tensors could be neither changed in place nor used in a later loss."""
    detector, frames, seen = unfold.load_detector(name), frames_of("large", 2, subcarriers=2), []
    map_tensors(detector(frames), seen.append)
    detector.shared.denoiser.register_forward_hook(lambda module, inputs, belief: seen.append(belief.log_odds))
    fields = len(seen)
    detector(frames)
    assert len(seen) > fields and not any(tensor.is_inference() for tensor in seen)


def test_a_hook_inside_the_angular_denoiser_fires():
    detector, calls = unfold.load_detector("ae_structured"), []
    detector.layer.denoiser.entry_networks[5].register_forward_hook(lambda *_: calls.append(1))
    detector(frames_of("large", 1))
    assert calls == [1]


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_half_precision_weights_still_compute_in_float32(name):
    frames = frames_of("large" if name.startswith("ae") else "small", 2)
    half, single = unfold.load_detector(name).bfloat16()(frames), unfold.load_detector(name)(frames)
    assert half.score.dtype == torch.float32 and torch.equal(half.active, single.active)


def test_a_gradient_that_enters_through_the_population_is_kept():
    class Shifted(PopulationUpdate):
        def __init__(self):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.zeros(()))

        def forward(self, *inputs):
            state = super().forward(*inputs)
            return replace(state, population=state.population._replace(spread=state.population.spread + self.shift))

    frames, gradients = frames_of("large", 1, channel="rayleigh"), []
    for mode in ("fast", "exact"):
        detector = unfold.load_detector("ae_structured", mode)
        detector.shared.update = Shifted()
        start = frames.to("cpu", torch.cfloat if mode == "fast" else torch.cdouble)
        detector.shared_rounds(
            detector.start(start, Codebook(start.codebook, 2, False)), 2
        ).belief.log_odds.sum().backward()
        gradients.append(float(detector.shared.update.shift.grad))
    assert gradients[0] == pytest.approx(gradients[1], rel=0.01) and gradients[1] != 0


def test_compiling_is_announced_once_and_only_for_our_kernels():
    calls = []
    simd.on_first_compilation(lambda: calls.append(1))
    assert numba.njit(lambda: 1)() == 1 and not calls
    for _ in range(2):
        numba.njit(simd.exp_in_place.py_func)(np.zeros(8, np.float32))
    assert calls == [1]


def test_a_gradient_that_enters_through_the_pooling_weight_is_kept():
    network, weight = Pointwise(2, 4, 1, pooled=True).requires_grad_(False), torch.ones(1, 1, 9, requires_grad=True)
    assert network(torch.ones(1, 2, 9), torch.ones(1, 10), weight).requires_grad


def test_the_cache_follows_every_source_and_survives_a_full_disk(tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError("No space left on device")

    shutil.copytree(Path(cache.__file__).parent, tmp_path / "fused", ignore=shutil.ignore_patterns("__pycache__"))
    assert source_digest(tmp_path / "fused") == source_digest()
    (tmp_path / "fused/tiles.py").write_text("")
    monkeypatch.setattr(cache, "source_digest", partial(source_digest, tmp_path / "fused"))
    assert cache.key.__wrapped__() != cache.key()
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)
    assert cache.cached()(lambda: 7)() == 7 and "No space left" in caplog.text


@pytest.mark.parametrize(
    ("name", "part"),
    [("covariance_ml", "CovarianceMl.descend"), ("ae_released", "Jabid.iterate"), ("auto", "AngularDenoiser.forward")],
)
def test_the_kernels_do_run(monkeypatch, name, part):
    detector, frames, stand_in, calls = unfold.load_detector(name), frames_of("large", 1), table.TABLE[part], []
    detector(frames)
    kernel = stand_in.run
    monkeypatch.setitem(vars(stand_in), "run", lambda *given: calls.append(1) or kernel(*given))
    detector(frames)
    assert calls


@pytest.mark.parametrize("name", table.TABLE)
def test_each_kernel_is_pinned_to_the_code_that_it_restates(name):
    """If this fails, a layer was edited. Bring its kernel into step, and then copy the new digest into the table."""
    assert table.TABLE[name].pin == table.TABLE[name].source_digest


def test_the_pins_cover_all_the_code_that_a_kernel_skips(monkeypatch):
    def called(run, *arguments):
        codes = set()
        sys.setprofile(lambda frame, event, _: event == "call" and codes.add(frame.f_code))
        try:
            result = run(*arguments)
        finally:
            sys.setprofile(None)
        return result, {code for code in codes if code.co_filename.startswith(unfold.__path__[0])}

    skipped = {}

    def both(name, layer, *arguments):
        if name in skipped or not table.TABLE[name].suits(*arguments):
            return layer(*arguments)
        with monkeypatch.context() as patch:
            patch.setattr(replaceable, "_backends", {})
            table.TABLE[name].run(*arguments)  # fills the caches that both read
            result, codes = called(layer, *arguments)
            skipped[name] = codes - called(table.TABLE[name].run, *arguments)[1]
        return result

    monkeypatch.setattr(replaceable, "_backends", {name: partial(both, name) for name in table.TABLE})
    for name in ("ae_released", "covariance_ml", "auto"):
        unfold.load_detector(name)(frames_of("large", 1, subcarriers=2))
    assert skipped.keys() == table.TABLE.keys()
    for name, codes in skipped.items():
        restated = table.TABLE[name].restates
        files = {replaceable.__file__, *(each.__file__ for each in restated if inspect.ismodule(each))}
        functions = {each.__code__ for each in restated if inspect.isfunction(each)}
        unpinned = {code.co_qualname.split(".")[0] for code in codes - functions if code.co_filename not in files}
        assert unpinned <= {"Detection", "is_concrete", "map_tensors", "take"}, name  # which only move frames about


def from_depth_ten(step, state, depth, forward=AmpStep.forward):
    seen = forward(step, state, depth)
    return replace(seen, variance=seen.variance * (3 if depth >= 10 else 1))


EDITS = {
    "a method": lambda patch: patch.setattr(AmpStep, "forward", from_depth_ten),
    "a constant": lambda patch: patch.setattr(parts, "SMALLEST_SLAB_VAR", 3.0),
    "a helper's code": lambda patch: patch.setattr(parts.power, "__code__", (lambda x: 1.1 * x.abs() ** 2).__code__),
    "the file": lambda patch: patch.setitem(vars(table.TABLE["Jabid.iterate"]), "source_digest", "edited"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_no_kernel_runs_for_edited_code(monkeypatch, edit):
    detector, frames = unfold.load_detector("stf_unfolded"), frames_of("small", 2)
    with_kernel = detector(frames).estimate
    EDITS[edit](monkeypatch)
    edited = detector(frames).estimate
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    assert edited.equal(detector(frames).estimate) and not edited.equal(with_kernel)
