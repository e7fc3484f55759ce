"""Detectors that belong to one codebook, as those with learned matrices do.

Such a class sets `one_codebook = True`. `load_detector(codebook=...)` or training then gives it its Φ, which its state
holds. If it has a method `bind(frames)`, that is called with a blank frame on that codebook, to make its weights.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfold.detectors.scale import Scale, column_norms
from unfold.errors import require
from unfold.frames import Array, Detection, Frames, as_complex, as_tensor, is_concrete

# Its buffers: Φ as real pairs, since `.double()` passes over complex; and I (0 if it was not stated), D and G.
CODEBOOK, SIZES = "own_codebook", "own_sizes"
RESTING = "_unfold_resting"  # the attribute in which a module names the parameters that we froze, and training thaws
SAME_ENTRY = 1e-2  # of Φ's largest: a copy that was stored in half precision is still the same codebook


def belongs_to_one(detector: object) -> bool:
    return getattr(detector, "one_codebook", False) is True


def own_codebook(detector: object) -> Tensor | None:
    """Φ, L×N complex128, once it has one."""
    pairs = getattr(detector, CODEBOOK, None)
    return None if pairs is None else torch.view_as_complex(pairs.detach().cpu().double().contiguous())


def holds_a_matrix(detector: object, rows: int) -> bool:
    """Whether a user's module that does not say so has weights of Φ's size, for which Φ must stay as it is."""
    ours = type(detector).__module__.startswith("unfold.")
    if ours or not isinstance(detector, nn.Module) or hasattr(detector, "one_codebook"):
        return False
    held = [*detector.parameters(), *detector.buffers(), *vars(detector).values()]
    return any(isinstance(each, Tensor) and each.ndim > 1 and rows in each.shape for each in held)


def at_rest(detector: Any) -> Any:
    """With gradients off, and ready to run."""
    for part in detector.modules():
        free = [name for name, each in part.named_parameters(recurse=False) if each.requires_grad]
        vars(part)[RESTING] = sorted({*free, *vars(part).get(RESTING, ())})
    return detector.requires_grad_(False).eval()


def give_codebook(detector: nn.Module, given: Array | Frames) -> None:
    """Frames also state I and the guard. A matrix alone serves any I, with no guard."""
    require(belongs_to_one(detector), "codebook is for a detector that belongs to one, such as lista or lamp")
    if isinstance(given, Frames):
        codebook, sizes = given.codebook, (given.sequences, given.guard, given.groups)
    else:
        codebook, sizes = as_complex(as_tensor("codebook", given)), (0, 0, 1)
        require(codebook.ndim == 2, f"codebook must be L × N, not {tuple(codebook.shape)}")
    if own_codebook(detector) is None:
        bind(detector, codebook, *sizes)
    else:
        _column_scale(detector, _blank(codebook, *sizes), stated=sizes[0] > 0)


def bind(detector: Any, codebook: Tensor, sequences: int, guard: int, groups: int) -> None:
    """The new weights are as the old ones: on their device, in their precision, and at rest if those are."""
    blank, old = _blank(codebook.detach(), sequences, guard, groups), list(detector.parameters())
    blank.check_values()
    if hasattr(detector, "bind"):
        detector.bind(blank)
    hold(detector, blank, sequences)
    if old:
        detector.to(old[0].device)
        if old[0].dtype == torch.float64:
            detector.double()
        if not any(each.requires_grad for each in old):
            at_rest(detector)


def hold(detector: nn.Module, frames: Frames, sequences: int) -> None:
    """The sizes are floats, since an average of the weights would round integers down."""
    detector.register_buffer(CODEBOOK, torch.view_as_real(frames.codebook.detach().to(torch.complex64)).clone())
    detector.register_buffer(SIZES, torch.tensor([sequences, frames.guard, frames.groups], dtype=torch.float32))


def bind_as_stored(detector: nn.Module, weights: Mapping[str, Tensor], prefix: str) -> None:
    """Make room for stored weights."""
    if prefix + CODEBOOK in weights and own_codebook(detector) is None:
        codebook = torch.view_as_complex(weights[prefix + CODEBOOK].float().contiguous())
        bind(detector, codebook, *map(round, weights[prefix + SIZES].tolist()))


def own_frame(detector: Any) -> Frames:
    """A blank frame on the detector's own Φ."""
    codebook = own_codebook(detector)
    assert codebook is not None
    return _blank(codebook.to(getattr(detector, CODEBOOK).device), *map(round, getattr(detector, SIZES).tolist()))


def on_own_columns(detector: object, run: Callable[[Frames], list[Detection]], frames: Frames) -> list[Detection]:
    """Refuse another Φ than the detector's own. Its own, at other column norms, reaches it at those that it knows."""
    scale = _column_scale(detector, frames) if hasattr(detector, CODEBOOK) else None
    return run(frames) if scale is None else [scale.restore(found) for found in run(scale.apply(frames))]


def _blank(codebook: Tensor, sequences: int, guard: int, groups: int) -> Frames:
    y = codebook.new_zeros(1, len(codebook) + guard, groups)
    return Frames(y, codebook, 1.0, sequences or 1, 1, guard=guard)


def _column_scale(detector: Any, frames: Frames, stated: bool = True) -> Scale | None:
    pairs, given = getattr(detector, CODEBOOK), frames.codebook
    other = f"this detector was trained for one codebook, of shape {tuple(pairs.shape[:2])}, and this is another"
    require(given.shape == pairs.shape[:2], other)
    own = torch.complex(pairs[..., 0].to(given.real), pairs[..., 1].to(given.real))
    scale = None
    if not (is_concrete(given) and given.equal(own)):
        scale = Scale(torch.ones_like(frames.noise_var), column_norms(given.detach()) / column_norms(own))
        if not is_concrete(given):
            return scale
        frames.check_values()
        require((given / scale.norms - own).abs().max() <= SAME_ENTRY * own.abs().max(), other)
    sequences, guard, _ = map(round, getattr(detector, SIZES).tolist())
    require(
        not stated or (sequences in (0, frames.sequences) and guard == frames.guard),
        f"this detector was made for sequences={sequences or frames.sequences} and guard={guard}, and these frames "
        "differ: make it with codebook=frames",
    )
    return None if scale is None or (scale.norms - 1).abs().max() < 1e-6 else scale
