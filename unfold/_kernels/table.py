"""Which kernel serves which layer, and for which inputs. `dispatch.py` has the rules that all of them obey.

After an edit to a layer, bring its kernel into step, and only then change its pin. `tests/test_kernels.py` gives it.
"""

from typing import Any

from unfold._kernels import TILE
from unfold._kernels.dispatch import Kernel
from unfold.detectors import codebook, loop
from unfold.detectors.amp import detectors, parts, rules, settings
from unfold.detectors.amp import state as amp_state
from unfold.detectors.baselines import covariance_ml
from unfold.detectors.replaceable import replace_with
from unfold.detectors.structured import ae, lmmse, mixture, network, profiles
from unfold.frames import power

MOST_BINS = 1024  # the angular kernels keep six M×M matrices for each layer
# The LMMSE kernel is the faster up to this L, given this many covariances for each set of rows, or N·L² below this.
LONGEST, COVARIANCES, WORK = 512, 4, 2**18


def _suits_lmmse(step: Any, rows: Any, y: Any, mean: Any, prior: Any, noise: Any, loading: float) -> bool:
    sequences, length = rows.shape[1:]
    return length <= LONGEST and (noise.numel() >= COVARIANCES * len(rows) or sequences * length**2 <= WORK)


def _suits_angular(denoiser: Any, state: Any, seen: Any, depth: int) -> bool:
    return denoiser.widths is not None and state.antennas <= MOST_BINS and seen.mean.shape[4] >= TILE


TABLE = {
    "Jabid.iterate": Kernel(
        "amp.iterate", (detectors, parts, rules, settings, amp_state, loop, codebook, power), pin="a71216a30d8e"
    ),
    "CovarianceMl.descend": Kernel(
        "covariance.descend",
        (covariance_ml,),
        pin="cf0dd25d848a",
        suits=lambda detector, *_: detector.mode == "fast" and detector.precision.element_size() < 8,
        double=True,
    ),
    "LmmseStep.look": Kernel("lmmse.look", (lmmse, power), pin="226b5af65ee7", suits=_suits_lmmse),
    "MixtureDenoiser.forward": Kernel(
        "mixture.denoise",
        (mixture, profiles, network),
        pin="023c855d52d5",
        suits=lambda denoiser, state, seen, depth: seen.mean.shape[4] >= TILE,
    ),
    "AngularDenoiser.forward": Kernel("angular.denoise", (ae, network), pin="06beb996ec5d", suits=_suits_angular),
}


def install() -> None:
    replace_with(TABLE)
