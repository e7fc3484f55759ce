"""What all detectors share: precision, cache-sized chunks, and running one group at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors import binding
from unfold.detectors.codebook import Codebook
from unfold.errors import check_choice, check_flag, require
from unfold.frames import Detection, Frames, is_concrete, power
from unfold.support.notices import notice_once

MODES = ("exact", "fast")
DEVICE_ENTRIES = 2**25  # of X at once, on an accelerator, where operations cost more than memory


class Bare(NamedTuple):
    """A detector without the modules that wrap it."""

    detector: "Detector"

    def __call__(self, frames: Frames) -> Detection:
        return self.detector._see(frames)

    def trace(self, frames: Frames) -> list[Detection]:
        return self.detector._see_layers(frames)


class Surroundings:
    """What stands around every detector. By default nothing does; `unfold.frontend` puts its own here."""

    def prepare(self, detector: "Detector") -> None:
        """Called on each new detector."""

    def make_room(self, detector: "Detector", weights: Mapping[str, Tensor], prefix: str) -> None:
        """Called before it loads these weights."""

    def wrap(self, detector: "Detector", frames: Frames) -> Any:
        """What to call, or to `trace`, on these frames."""
        return Bare(detector)

    def codebook(self, detector: "Detector", frames: Frames) -> Tensor:
        """The Φ that reaches the detector."""
        return frames.codebook


class Detector(nn.Module):
    """Subclasses write `detect` for one chunk of frames.

    `exact` mode takes one frame at a time. The rounding of batched matrix products and sums depends on the batch,
    so nothing else makes a frame's bits independent of its neighbours.
    """

    chunk_entries: ClassVar[int] = 2**17  # entries of X that `fast` mode works on at once, on a CPU
    reference: ClassVar[str | None] = None  # the analytic detector that training shows this one beside
    uses_gains: bool = False  # whether it reads `Frames.gains`
    needs_validation: bool = False  # no threshold suits every link, so `evaluate` sets it on validation frames
    calibrated: bool = False  # whether `score` is the probability of activity
    one_codebook: bool = False  # whether its weights belong to one Φ; see `binding`
    one_copy: bool = False  # whether a search must hold it to one delay and offset for each device
    needs_float64: bool = False  # even in `fast` mode
    checks_fit: bool = False  # whether its detections get `misfit`
    _surroundings: ClassVar[Surroundings] = Surroundings()
    precision: Tensor  # an empty buffer, which `.double()` and `.float()` convert

    def __init__(self, mode: str, per_group: bool) -> None:
        super().__init__()
        check_choice("mode", mode, MODES)
        check_flag("per_group", per_group)
        self.mode = mode
        self.per_group = per_group
        self.register_buffer("precision", torch.empty(0, dtype=torch.float32), persistent=False)
        self._surroundings.prepare(self)

    @property
    def analytic(self) -> bool:
        """Whether it has nothing to learn. `unfold detect` runs such a detector in `exact` mode by default."""
        return next(self.parameters(), None) is None

    if TYPE_CHECKING:

        def __call__(self, frames: Frames) -> Detection: ...

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        raise NotImplementedError

    def forward(self, frames: Frames) -> Detection:
        return self._on_own_columns(lambda seen: [self._surroundings.wrap(self, seen)(seen)], frames)[0]

    def trace(self, frames: Frames) -> list[Detection]:
        """The detection after each layer. A detector without layers has just one."""
        if type(self).forward is not Detector.forward:  # whatever a subclass does there must be trained too
            return [self(frames)]
        return self._on_own_columns(lambda seen: self._surroundings.wrap(self, seen).trace(seen), frames)

    def _on_own_columns(self, run: Callable[[Frames], list[Detection]], frames: Frames) -> list[Detection]:
        if self._lacks_weights() and torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters()):
            notice_once(self, "this network has no matrices to train until it has its Φ: load it with codebook=phi")
        return binding.on_own_columns(self._bound(), run, frames)

    def _bound(self) -> object:
        """The module that holds any codebook."""
        return self

    def _lacks_weights(self) -> bool:
        return self.one_codebook and hasattr(self._bound(), "bind") and not hasattr(self._bound(), binding.CODEBOOK)

    def _see(self, frames: Frames) -> Detection:
        return self.over_chunks(frames, lambda chunk, codebook: [self.detect(chunk, codebook)])[0]

    def _see_layers(self, frames: Frames) -> list[Detection]:
        return [self._see(frames)]

    def _options(self) -> dict[str, Any]:
        """Those that a checkpoint must store as they are now."""
        return {}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Like PyTorch's lazy modules, make the weights that only a codebook gives a shape."""
        self._surroundings.make_room(self, state_dict, prefix)
        binding.bind_as_stored(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def frame_entries(self, frames: Frames) -> int:
        """The working set of one frame, which sizes the chunks."""
        return frames.codebook.shape[1] * frames.y.shape[2]

    def over_chunks(self, frames: Frames, run: Callable[[Frames, Codebook], list[Detection]]) -> list[Detection]:
        """Apply `run` to each chunk of the blinded frames, and join each of its outputs across the chunks."""
        exact, device = self.mode == "exact", frames.y.device.type
        double = exact or self.precision.dtype == torch.float64
        require(device != "mps" or not self.needs_float64, "MPS has no float64, which this detector needs: use the CPU")
        require(device != "mps" or not double, "MPS has no float64: use mode=fast in float32, or the CPU")
        seen = frames.blind().to(torch.complex128 if double else torch.complex64)
        seen.check_values()
        seen = with_some_noise(seen)
        if self.per_group:
            seen = _split_groups(seen)
        codebook = Codebook(seen.codebook, seen.sequences, shortcuts=not exact)
        room = self.chunk_entries if device == "cpu" else DEVICE_ENTRIES
        size = 1 if exact else max(1, room // self.frame_entries(seen))
        chunks = (seen[at : at + size] for at in range(0, len(seen), size)) if is_concrete(seen.y) else [seen]
        with (
            flushed_denormals() if not exact and is_concrete(seen.y) else nullcontext(),
            nullcontext() if device == "meta" else torch.autocast(device, enabled=False),
        ):  # half precision cannot hold a likelihood
            outputs = [
                run(each.but(y=each.y.clone(memory_format=torch.contiguous_format)), codebook) for each in chunks
            ]
        joined = [Detection.cat(parts) for parts in zip(*outputs, strict=True)]
        return [_join_groups(found, frames.groups) for found in joined] if self.per_group else joined


def with_some_noise(frames: Frames) -> Frames:
    """Every detector divides by σ², so a noiseless frame is said to have noise 120 dB below its signal."""
    floor = (1e-12 * power(frames.y.detach()).mean((1, 2))).to(frames.noise_var)
    return frames.but(noise_var=frames.noise_var.maximum(floor.where(floor > 0, 1e-18)))


@contextmanager
def flushed_denormals() -> Iterator[None]:
    """Treat denormal floats as zero. Posteriors of silent devices reach them, and many CPUs crawl there."""
    change = bool(torch.tensor(1e-30, dtype=torch.float32, device="cpu") * 1e-10 != 0)
    if change:
        torch.set_flush_denormal(True)
    try:
        yield
    finally:
        if change:
            torch.set_flush_denormal(False)


def strongest_index(strength: Tensor, sequences: int, antennas: int) -> Tensor:
    """The sequence with the largest sum over the antennas, first on ties: F×N×C in, F×K×G out."""
    if sequences == 1:
        return strength.new_zeros(*strength.shape[:2], strength.shape[2] // antennas, dtype=torch.int64)
    sums = strength.unflatten(2, (-1, antennas)).sum(3).unflatten(1, (-1, sequences))
    return sums.max(2).indices


def _split_groups(frames: Frames) -> Frames:
    y = frames.y.unflatten(2, (-1, frames.antennas)).transpose(1, 2).flatten(0, 1)
    gains = None if frames.gains is None else frames.gains.repeat_interleave(frames.groups, 0)
    return frames.but(y=y, noise_var=frames.noise_var.repeat_interleave(frames.groups), subframes=1, gains=gains)


def _join_groups(found: Detection, groups: int) -> Detection:
    """Undo `_split_groups`. The frame's score is the one that decides the majority vote."""

    def join(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, groups)).transpose(1, 2)

    group_active, group_score = join(found.active), join(found.score)
    return Detection(
        active=2 * group_active.sum(2) > groups,
        score=group_score.kthvalue((groups + 1) // 2, 2).values,
        group_active=group_active,
        index=join(found.index[..., 0]),
        estimate=join(found.estimate).flatten(2),
        iterations=found.iterations.unflatten(0, (-1, groups)).amax(1),
        group_score=group_score,
        log_odds=None if found.log_odds is None else join(found.log_odds),
        index_log_prob=None if found.index_log_prob is None else join(found.index_log_prob[:, :, 0]),
        route=None if found.route is None else found.route.unflatten(0, (-1, groups)).mode(1).values,
        misfit=None if found.misfit is None else 2 * found.misfit.unflatten(0, (-1, groups)).sum(1) > groups,
    )
