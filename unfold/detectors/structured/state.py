"""What one structured layer hands to the next. Powers are relative to the frame's received power per column."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from unfold.detectors.codebook import Codebook
from unfold.detectors.structured.limits import Limits

CONTEXT = 10  # frame-wide features that the linear step gives the networks
FRAME_HINTS, DEVICE_HINTS = 6, 2  # and those that the initial EP iterations add


class Readout(NamedTuple):
    log_odds: Tensor  # F×K
    index_log_prob: Tensor  # F×G×I×K
    estimate: Tensor  # F×2A×Q×I×K


@dataclass(frozen=True)
class Belief:
    """A structured denoiser's output. Every tensor starts with the frame axis and ends with the device axis."""

    mean: Tensor  # m, the next step's prior mean: F×2A×Q×I×K
    variance: Tensor  # γ, its prior variance: F×1×Q′×I×K; with Q′ < Q, each run of Q/Q′ slots shares a covariance
    log_odds: Tensor  # of activity: F×1×K
    index_log_prob: Tensor  # given that the device is active: F×G×I×K
    channel: Tensor  # the mean of X given that this sequence was sent: F×2A×Q×I×K
    memory: tuple[Tensor, ...] | None = None  # a named tuple of the denoiser's own; None before its first layer

    def readout(self) -> Readout:
        """The posterior mean is P(active)·P(index)·channel."""
        sent = self.log_odds.sigmoid()[:, None] * self.index_log_prob.exp()
        estimate = self.channel.unflatten(2, (sent.shape[1], -1)) * sent[:, None, :, None]
        return Readout(self.log_odds[:, 0], self.index_log_prob, estimate.flatten(2, 3))


class Population(NamedTuple):
    """What EM has learned of the frame's own devices."""

    activity: Tensor  # the prior log-odds that a device is active: F×1×1
    log_power: Tensor  # μ, the mean of ln(power/gain) over active devices: F×1×1
    spread: Tensor  # s, its standard deviation: F×1×1
    kinds: Tensor  # the share of each kind of profile across the bins: F×kinds×1
    noise_rise: Tensor  # a silent device's φ over the stated σ², which is 1 without interference: F
    context: Tensor  # the linear step's last: F×CONTEXT

    @property
    def masking(self) -> Tensor:
        """The former name of `noise_rise`."""
        return self.noise_rise


@dataclass(frozen=True)
class StructuredState:
    """K counts the devices in play, and K₀ all of them."""

    y: Tensor  # F×A×Q×L complex
    scale: Tensor  # the amplitude that y was divided by: F
    codebook: Codebook
    given_noise: Tensor  # σ²: F×1
    noise: Tensor  # its running estimate: F×Q
    sizes: Tensor  # logarithms of the problem's sizes, for the networks: F×5
    groups: int  # that each choose an index
    antennas: int
    subframes: int
    belief: Belief
    population: Population
    log_gains: Tensor  # the known ln gain of each device, about their mean, or zeros: F×1×K
    rounds: int = 0  # layers run so far
    basis: int = 1  # of the bins: the rows of the array whose DFT they are, or 0 for the antennas themselves
    seen: "Extrinsic | None" = None  # the last learned layer's view, which the calibration reads
    frame_hints: Tensor | None = None  # what the initial EP iterations found: F×FRAME_HINTS
    device_hints: Tensor | None = None  # F×DEVICE_HINTS×K
    kept: Tensor | None = None  # the numbers of the devices in play, F×K, once any have left
    playing: Tensor | None = None  # F×1×K bool: False pads a frame that keeps fewer devices than its neighbours
    kept_rows: Tensor | None = None  # their sequences: F×I·K×L complex
    retired: Readout | None = None  # the last word on all K₀ devices, from when they left play
    searched: bool = False  # the codebook holds copies of the sequences, at delays or offsets
    turning: bool = False  # each device's channel turns by an angle of its own from one sub-frame to the next
    real: bool = False  # Φ, X and the noise are real, so an entry gives half the evidence of a complex one
    limits: Limits = field(default_factory=Limits)

    @property
    def rows(self) -> Tensor:
        """The sequences in play at unit norm, by index and then by device: (F or 1)×I·K×L."""
        return self.codebook.unit_rows.flatten(0, 1)[None] if self.kept_rows is None else self.kept_rows

    def device_mean(self, values: Tensor) -> Tensor:
        """The mean of F×n×K over the devices in play: F×n×1."""
        if self.playing is None:
            return values.mean(2, keepdim=True)
        return (values * self.playing).sum(2, keepdim=True) / self.playing.sum(2, keepdim=True)


@dataclass(frozen=True)
class Extrinsic:
    """The linear step's view of each entry of X, made without that entry's own prior: r = x + noise of variance φ."""

    mean: Tensor  # r: F×2A×Q×I×K
    variance: Tensor  # φ: F×1×Q′×I×K
    misfit: Tensor  # ln(‖Σ⁻¹e‖² / its expectation) for the residual e: F×Q′
    freedom: Tensor  # σ²·tr(Σ⁻¹)/L, the share of dimensions that hold only noise: F×Q′
    context: Tensor  # frame-wide features for the networks: F×CONTEXT, then any frame hints
