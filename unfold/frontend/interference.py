"""Find and remove interference, by generalised likelihood ratio tests (GLRT) against the covariance model.

Interference is what the whitened frame Σ^(−1/2)·Y holds beyond white noise. It can be

- narrowband or impulsive. A known shape is cheap to describe, so it is tested alone, and then enters Σ with a power;
- of rank one and any shape, u·bᴴ, as a jammer's is. Its spatial signature b is then nulled.

The *evidence* for each is its gain in log-likelihood less the nats that it takes to describe it, as in the minimum
description length (MDL) principle. Noise alone gives more than EVIDENCE with a probability of about e^−EVIDENCE.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.frames import energy, put, take
from unfold.frontend.covariance import EVIDENCE, STEPS, Covariance, Fit, Impulses, Tones, Waveforms, by_group

TONES_PER_BIN = 4  # of the DFT: a tone between two of them is in their span to −40 dB
LEAST_SHARE = 1 / 3  # of the whitened energy. Correlated channels and missed devices make weaker directions
JOINT_SHARE = 0.43  # the same over all the groups, where the devices' own channels are alike
MOST_SAMPLES = 64  # that count in a shape's test: more would show the model's own errors, and no harmful level
SPARSITY = 2.0  # the prior γ^−2 switches off a shape whose level is not about three deviations above one


def known_shapes(y: Tensor, power: float) -> tuple[Tones, Impulses]:
    count, groups, rows, _ = y.shape
    sizes = (count, 1, TONES_PER_BIN * rows), (count, groups, rows)
    return Tones(y.real.new_full(sizes[0], power)), Impulses(y.real.new_full(sizes[1], power))


def shape_evidence(fit: Fit) -> Tensor:
    """For the best tone or sample, n·(λ − 1 − ln λ) − ln(candidates), where λ is its level over the median's: F."""
    heard, expected = fit.model.moments(fit.y)
    evidence = []
    for shapes in known_shapes(fit.y, 0):
        usual = shapes.along(expected).flatten(1)
        levels = shapes.along(heard).flatten(1) / (usual + 1e-4 * usual.mean(1, keepdim=True))
        level = (levels.amax(1) / levels.median(1).values.clamp_min(1)).clamp_min(1)
        samples = min(fit.freedom * fit.y[0, :, 0].numel() / shapes.powers.shape[1], MOST_SAMPLES)
        evidence.append(samples * (level - 1 - level.log()) - math.log(levels.shape[1]))
    return torch.maximum(*evidence)


class Direction(NamedTuple):
    significant: Tensor  # F bool
    signature: Tensor  # b, of unit norm: F×1×M×1


def strongest_direction(fit: Fit, least_share: float = LEAST_SHARE) -> Direction:
    """The top singular vector of the whitened frame, and the GLRT for one spike in a white covariance of any level.

    With the share s of the energy, in d dimensions and n samples, the gain in log-likelihood is
    −n·[ln ds + (d − 1)·ln(d·(1 − s)/(d − 1))]. Describing the vector takes (d − 1)·ln(1 + ns).
    """
    whitened = (fit.model.whitening @ fit.y).flatten(1, 2)
    signature = whitened[torch.arange(len(whitened)), energy(whitened, 2).argmax(1), :, None].conj()
    for _ in range(STEPS):
        signature = whitened.mH @ (whitened @ signature)
        signature = signature / energy(signature, 1).sqrt().clamp_min(1e-30)[:, None, None]
    share = energy(whitened @ signature, 1) / energy(whitened, 1).clamp_min(1e-30)
    dimensions, samples = sorted(fit.y.shape[2:])
    spike = (share * dimensions).clamp(1, dimensions * (1 - 1e-4))
    gain = -samples * (spike.log() + (dimensions - 1) * ((dimensions - spike) / max(dimensions - 1, 1)).log())
    evidence = fit.freedom * (gain - (dimensions - 1) * (samples * share).log1p())
    return Direction((evidence > EVIDENCE) & (share > least_share) & (dimensions > 1), signature[:, None])


def suspected(fit: Fit) -> Tensor:
    """Whether any of the tests finds interference: F."""
    found = (shape_evidence(fit) > EVIDENCE) | strongest_direction(fit).significant
    return found | strongest_direction(fit.as_one_group(), JOINT_SHARE).significant if fit.y.shape[1] > 1 else found


def _nulled(fit: Fit, least_share: float) -> Tensor:
    """Y·(I − c·bbᴴ) if the strongest direction is significant. c leaves σ² along b, as detectors expect."""
    significant, signature = strongest_direction(fit, least_share)
    along = fit.y @ signature
    kept = (fit.model.noise * along[0].numel() / energy(along, 1).clamp_min(1e-30)).sqrt().clamp_max(1)
    return fit.y - ((1 - kept) * significant).view(-1, 1, 1, 1) * along @ signature.mH


def without_directions(fit: Fit) -> Tensor:
    """Spatial nulling. A jammer has one signature over the antennas; a faded source has one over all the columns."""
    for _ in range(max(fit.y.shape[3] // 2, 1)):  # each null takes a dimension from every device
        y = _nulled(fit, LEAST_SHARE)
        if y.shape[1] > 1:
            y = by_group(_nulled(replace(fit, y=y).as_one_group(), JOINT_SHARE)[:, 0], y.shape[3])
        if y.equal(fit.y):
            break
        fit = replace(fit, y=y)
    return fit.y


def without_shapes(fit: Fit) -> Tensor:
    """Y less the LMMSE estimate of its narrowband and impulsive interference, R·Σ⁻¹·Y."""
    tones, impulses = (shapes.matrix(fit.y.shape[2]) for shapes in fit.model.interference)
    return fit.y - (tones + impulses) @ (fit.model.inverse @ fit.y)


def _learned(y: Tensor, codebook: Tensor, noise: Tensor) -> Covariance:
    """Sparse Bayesian learning over every sequence and shape, from equal powers."""
    start = y.shape[2] / (codebook.shape[3] + (TONES_PER_BIN + 1) * y.shape[2])
    model = Covariance(Waveforms(codebook, start / energy(codebook.mT, 3)), noise, known_shapes(y, start))
    return model.refitted(y, STEPS).refitted(y, STEPS, SPARSITY)


def first_estimate(fit: Fit, codebook: Tensor) -> Fit:
    """Y with its directions nulled, and its model. It starts afresh, since false alarms hold the interference.

    Args:
        codebook: every sequence as it arrives, F×1×R×N.
    """
    fit = replace(fit, model=_learned(fit.y, codebook, fit.model.noise))
    y = without_directions(fit)
    if (nulled := (y != fit.y).flatten(1).any(1)).any():
        model = _learned(y[nulled], codebook[nulled], fit.model.noise[nulled])
        y = y.index_put((nulled,), without_directions(replace(take(fit, nulled), model=model)))
        fit = replace(fit, model=put(fit.model, nulled, model))
    return replace(fit, y=y)


def second_estimate(first: Fit, fit: Fit) -> Fit:
    """The same, now that `fit` has the devices that were found without the first estimate of the interference."""
    model = replace(fit.model, interference=first.model.interference).refitted(first.y, 2, SPARSITY)
    return replace(fit, y=without_directions(replace(fit, model=model)), model=model)
