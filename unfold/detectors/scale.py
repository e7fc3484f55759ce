"""A change of units that leaves Y = ΦX + noise as it is."""

from dataclasses import dataclass, replace

from torch import Tensor

from unfold.frames import Detection, Frames, power


def column_norms(codebook: Tensor) -> Tensor:
    return power(codebook).sum(0).sqrt()


@dataclass(frozen=True)
class Scale:
    """Y ← Y/a and φ_n ← φ_n/c_n, so that σ² ← σ²/a² and x_n ← x_n·c_n/a."""

    amplitude: Tensor  # a: F
    norms: Tensor  # c: N

    def apply(self, frames: Frames) -> Frames:
        amplitude, norms = self.amplitude.to(frames.y.real), self.norms.to(frames.codebook.real)
        gain = norms.square().view(frames.devices, -1).mean(1) / amplitude[:, None].square()
        return replace(
            frames,
            y=frames.y / amplitude[:, None, None],
            codebook=frames.codebook / norms,
            noise_var=frames.noise_var / amplitude / amplitude,
            signal=None if frames.signal is None else frames.signal * norms[:, None] / amplitude[:, None, None],
            gains=None if frames.gains is None else frames.gains * gain,
        )

    def restore(self, found: Detection) -> Detection:
        factor = self.amplitude[:, None, None] / self.norms[:, None]
        return replace(found, estimate=found.estimate * factor.to(found.estimate.real))
