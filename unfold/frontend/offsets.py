"""Tests for carrier frequency offsets that nobody stated, which leak each device's power into false alarms."""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from unfold.frames import Detection, Frames, energy, take
from unfold.frontend.covariance import EVIDENCE, Fit, Waveforms
from unfold.frontend.dictionary import OFFSET_STEP, Dictionary
from unfold.frontend.goodness_of_fit import uncertain
from unfold.link.shifts import sample_times, turned

REACH = 0.5  # cycles over L samples. Further off, a device is no longer found at all, and so gives no sign
HARMFUL_LEAK = 0.5  # of σ²: more leakage than this makes false alarms that the detector is sure of
FURTHEST, TRIED_FRAMES = 3.0, 16  # the cycles that the diagnosis looks beyond a search, and in so many frames


def suspected(frames: Frames, found: Detection, fit: Fit) -> Tensor:
    """Whether Rao's score test favours offsets, in a frame where they could cost errors: F.

    With d_k = j2πt∘a_k and x_k the LMMSE channel, a device's score is g = 2·Re d_kᴴΣ⁻¹Y·x_kᴴ, and its information is
    J = 2·d_kᴴΣ⁻¹d_k·‖x_k‖². If ε has the variance v, the evidence is Σ_k g²/(2·(J + 1/v)) − ½·ln(1 + Jv).
    """
    (columns, powers), inverse = fit.model.devices, fit.model.inverse
    slopes = 2j * math.pi * sample_times(frames.length, fit.y.shape[2]).to(powers)[:, None] * columns
    weighted = inverse @ fit.y
    channels = powers[..., None] * (columns.mH @ weighted)
    score = 2 * ((slopes.mH @ weighted) * channels.conj()).real.sum((1, 3))
    information = 2 * ((slopes.conj() * (inverse @ slopes)).real.sum(2) * energy(channels, 3)).sum(1)
    variance = REACH**2 / 3
    evidence = (score.square() / (information + 1 / variance) - (information * variance).log1p()).sum(1) / 2
    # An uncertain detection has fitted part of the leakage as devices, so there any evidence starts a search.
    return torch.where(uncertain(found), evidence > 0, evidence > HARMFUL_LEAK * fit.y[0].numel() + EVIDENCE)


def beyond(frames: Frames, fit: Fit, reach: float) -> bool:
    """Whether sequences at offsets beyond `reach` match what the model leaves better than two controls do.

    The controls are the same sequences with their samples shuffled, and with no offset: in a codebook such as the DFT,
    one sequence at an offset is another. It is a t-test over the frames, on the ratio of the highest levels.
    """
    fit = take(fit, torch.arange(min(len(frames), TRIED_FRAMES)))
    sequences, (heard, expected) = Dictionary.of(frames).matrix.T.to(fit.y), fit.model.moments(fit.y)
    shuffled = sequences[:, torch.randperm(sequences.shape[1], generator=torch.Generator().manual_seed(0))]
    further = reach + torch.arange(2 * REACH, FURTHEST, OFFSET_STEP).double()
    further = torch.cat([further, -further])

    def highest_level(tried: Tensor, offsets: Tensor) -> Tensor:
        copies = (Waveforms(turned(tried, each, frames.length).T[None, None], fit.model.noise) for each in offsets)
        return torch.cat([each.along(heard) / each.along(expected) for each in copies], 2).amax((1, 2))

    control = highest_level(shuffled, further).maximum(highest_level(sequences, further.new_zeros(1)))
    lead = (highest_level(sequences, further) / control).log()
    critical = stdtrit(len(lead) - 1, 1 - math.exp(-EVIDENCE))
    return len(lead) > 1 and bool(lead.mean() > critical * lead.std() / len(lead) ** 0.5)
