"""Goodness of fit: flag the frames that a detector's model does not explain, whose scores are not to be trusted.

Under the covariance model of a detection, Σ⁻¹Y weighs the directions that hold only noise. Its energy on antenna m,

    λ_m = ‖Σ⁻¹y_m‖² / tr Σ⁻¹,

is the noise's level over the stated one. If the model is right, it is the mean of about n = (tr Σ⁻¹)²/tr Σ⁻² unit
exponentials. A frame is flagged if the likelihood ratio rejects that, and the deviation is also large enough to matter.
"""

import math
from dataclasses import replace

import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfold.detectors.structured.channel_kind import Route
from unfold.frames import Detection, Frames, energy, power
from unfold.frontend.covariance import EVIDENCE, Covariance, Fit, Waveforms, parts_of
from unfold.frontend.wrapper import Run, Wrapper

RESOLVED = 3e-4  # of Y's power: a detector's own approximations leave this much
LEAST_LEVEL, MOST_LEVEL = 1 / 4, 6.0  # between these, detectors follow the true σ² by themselves
HIGH_LEVEL = 1.25  # above this, an uncertain detection is more wrong than it says. Missed devices alone give less
MOST_EXCESS = 1.2, 1.4  # of level times sphericity, where the detector found the channels independent, and elsewhere
UNCERTAIN = 0.1  # Σ p·(1 − p) / Σ p, about the share of the devices found that may be wrong
UNEVEN = 0.15  # ln(arithmetic / geometric mean) of λ_m. Devices that are nearer some antennas give less
HIGH_LOAD, MOST_LOAD = 1.6, 2.5  # devices for each sample, beyond which an uncertain detection fits, and then any


class GoodnessOfFit(Wrapper):
    """Adds `misfit` to the detections of a detector whose scores are probabilities."""

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        layers = run(frames)
        flags = torch.cat([misfit(part, found) for part, (found,) in parts_of(frames, layers[-1:])])
        flagged = {id(found): replace(found, misfit=flags) for found in layers}  # a skipped layer stays a repeat
        return [flagged[id(found)] for found in layers]


def uncertain(found: Detection) -> Tensor:
    """F bool."""
    probability = found.score.detach().clamp(0, 1)
    return (probability * (1 - probability)).sum(1) > UNCERTAIN * probability.sum(1).clamp_min(1)


@torch.no_grad()
def misfit(frames: Frames, found: Detection) -> Tensor:
    """F bool."""
    fit, antennas, unsure = Fit.of(frames, found), frames.antennas, uncertain(found)
    stated, noise = frames.noise_var.to(fit.scale) / fit.scale.flatten().square(), fit.model.noise + RESOLVED
    # ‖x̂‖² understates each power. So they are raised together until they add up to Y's, and then take one step.
    columns, powers = fit.model.devices
    total = (energy(columns[:, :1].mT, 3) * powers).sum((1, 2)) / fit.y.shape[2]
    powers = powers * ((1 - noise) / total.clamp_min(RESOLVED)).clamp_min(1)[:, None, None]
    inverse = Covariance(Waveforms(columns, powers), noise).refitted(fit.y, 1).inverse
    trace = inverse.diagonal(0, 2, 3).real.sum(2)
    weighted = (inverse @ fit.y).flatten(1, 2) / trace.sum(1).sqrt()[:, None, None]
    levels = power(weighted).sum(1).clamp_min(1e-30)
    level, samples = levels.mean(1), fit.freedom * (trace.square() / energy(inverse, 2)).sum(1)

    too_high = (level > MOST_LEVEL) | (unsure & (level > HIGH_LEVEL))
    too_low = level * noise + RESOLVED < LEAST_LEVEL * stated
    other_level = (too_high | too_low) & (antennas * samples * (level - 1 - level.log()) > EVIDENCE)

    # John's test of sphericity is about one for white noise. Other cells' devices raise it, and the level too.
    gram = weighted.mH @ weighted if antennas <= weighted.shape[1] else weighted @ weighted.mH
    sphericity = energy(gram / (antennas * level)[:, None, None], 1) / (1 / antennas + 1 / samples)
    flat = torch.zeros_like(other_level) if found.route is None else found.route == Route.FLAT
    directional = unsure & (level * sphericity > torch.where(flat, *MOST_EXCESS))

    spread = level.log() - levels.log().mean(1)  # Bartlett's test of equal variances
    critical = gammainccinv(max(antennas - 1, 1) / 2, math.exp(-EVIDENCE))
    uneven = (spread > UNEVEN) & (antennas * samples * spread > critical) & (level * noise > RESOLVED)
    residual = (frames.y - frames.codebook.to(frames.y) @ found.estimate.to(frames.y)) / fit.scale
    diverged = ~(energy(residual, 1) <= 2 * frames.y[0].numel())  # a zero estimate would leave half of that
    overloaded = found.active.sum(1) > torch.where(unsure, HIGH_LOAD, MOST_LOAD) * frames.length
    return other_level | directional | uneven | diverged | overloaded
