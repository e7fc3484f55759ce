"""Genie floors: the error rates of one device, with all the others removed and some of its unknowns revealed."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.evaluation.intervals import Estimate, Moments
from unfold.frames import power
from unfold.link import Multipath, Rayleigh
from unfold.link.paths import complex_normal, draw_power
from unfold.link.scenario import Scenario
from unfold.link.simulator import random_stream

GEOMETRIES, DRAWS = 4096, 16
MOST_MODES = 2**17  # that are drawn at once


def genie_floors(scenario: Scenario, geometries: int = GEOMETRIES) -> dict[str, Estimate]:
    """`ader` and `ber`, or nothing outside the static Gaussian channels that they are derived for.

    The ADER floor is the Bayes error given the device's gain, its paths' angles and delays and, with several groups,
    the indices. The BER floor is coherent detection of orthogonal sequences, given the channel.
    """
    prior = scenario.mean_active / scenario.devices
    channel: Any = scenario.medium
    gaussian = type(channel) in (Multipath, Rayleigh) and not (scenario.real or scenario.has_cell)
    if not (gaussian and scenario.linear and 0 < prior < 1 and scenario.nominal_noise_var) or channel.direct_share:
        return {}
    rng = random_stream(0, "test", 0, 0)
    group_modes, frame_modes = _modes(scenario, rng, geometries)
    hypotheses = scenario.sequences if scenario.groups == 1 else 1
    parts = (frame_modes * scenario.subframes).split(max(1, MOST_MODES // frame_modes.shape[1]))
    samples = {"ader": torch.cat([_activity_error(modes, prior, hypotheses, rng) for modes in parts])}
    if scenario.sequences > 1:
        samples["ber"] = _bit_error(group_modes, scenario.sequences, rng)
    floors = {}
    for name, values in samples.items():
        moments = Moments(2)
        moments.add(np.stack([values.numpy(), np.ones(geometries)], 1))
        floors[name] = moments.rate(0, 1)
    return {name: floor for name, floor in floors.items() if floor.value}


def _modes(scenario: Scenario, rng: np.random.Generator, geometries: int) -> tuple[Tensor, Tensor]:
    """The SNRs of a device's independent fading modes, in one group and over the subcarriers: geometries×modes each."""
    channel: Any = scenario.medium
    paths = channel.paths(scenario, rng, (geometries,), torch.complex128)
    snr = torch.from_numpy(draw_power(scenario, rng, (geometries, 1))) / scenario.nominal_noise_var
    frequency, amplitude = paths.delay_response(scenario.subcarriers, scenario.fft_size), paths.mean_power.sqrt()
    across = amplitude[..., None] * amplitude[:, None] * (frequency @ frequency.mH)
    if isinstance(channel, Multipath):
        space = paths.steering(scenario.antennas)
        group = torch.linalg.eigvalsh(space @ space.mH * amplitude[..., None] * amplitude[:, None])
        frame = torch.linalg.eigvalsh(space @ space.mH * across)
    else:
        element = torch.arange(scenario.antennas, dtype=torch.float64)
        group = torch.linalg.eigvalsh(channel.antenna_correlation ** (element - element[:, None]).abs())[None]
        frame = (torch.linalg.eigvalsh(across)[:, -scenario.subcarriers :, None] * group).flatten(1)
    frame = group.repeat(1, scenario.subcarriers) if channel.independent_subcarriers else frame
    return group.clamp_min(0) * snr, frame.clamp_min(0) * snr


def _exponentials(rng: np.random.Generator, *shape: int) -> Tensor:
    return power(torch.from_numpy(complex_normal(rng, shape)))


def _activity_error(modes: Tensor, prior: float, hypotheses: int, rng: np.random.Generator) -> Tensor:
    """E[min(p·f₁, (1−p)·f₀)] for each geometry, given its per-mode SNRs.

    The errors are rare, so observations are drawn halfway between silence and signal, and weighted back.
    """
    gain = (modes / (1 + modes))[:, None, None]
    energy = _exponentials(rng, len(modes), DRAWS, hypotheses, modes.shape[1])
    energy[:, :, :1] /= 1 - gain / 2
    log_ratio = (energy * gain - modes.log1p()[:, None, None]).sum(3)
    log_weight = -(energy * gain / 2 + (1 - gain / 2).log()).sum(3)
    mean_ratio, mean_weight = (part.logsumexp(2) - math.log(hypotheses) for part in (log_ratio, -log_weight))
    return ((math.log(prior) + mean_ratio).clamp_max(math.log(1 - prior)) - mean_weight).exp().mean(1)


def _bit_error(modes: Tensor, sequences: int, rng: np.random.Generator) -> Tensor:
    """The bit error rate for each geometry. Fades are drawn more often than they occur, and weighted back."""
    tilt = (1 + modes / 2)[:, None]
    fade = _exponentials(rng, len(modes), DRAWS, modes.shape[1]) / tilt
    weight = (fade * (tilt - 1) - tilt.log()).sum(2)
    distance = (2 * (fade * modes[:, None]).sum(2)).sqrt()[..., None]
    # Integrate over the noise on the right sequence, around the value where an error is likeliest.
    nodes, masses = (torch.from_numpy(part) for part in np.polynomial.hermite_e.hermegauss(24))
    noise = nodes - distance / 2
    beaten = -torch.expm1((sequences - 1) * torch.special.log_ndtr(distance + noise))
    density = (weight[..., None] + (nodes**2 - noise**2) / 2).exp() * masses / math.sqrt(2 * math.pi)
    return (beaten * density).sum(2).mean(1) * sequences / (2 * (sequences - 1))
