"""Which parameters a run trains, and which of them it never reached."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from unfold.catalogue import PARTS
from unfold.detectors.amp.settings import Setting
from unfold.detectors.auto import MEMBERS
from unfold.detectors.binding import RESTING
from unfold.errors import require


def thaw(detector: nn.Module) -> None:
    """Undo `load_detector`'s freezing, unless the user has since made a choice among those parameters."""
    ours = [
        getattr(part, name)
        for part in detector.modules()
        for name in vars(part).get(RESTING, ())
        if hasattr(part, name)
    ]
    if not any(each.requires_grad for each in ours):
        for each in ours:
            each.requires_grad_()
    if not any(each.requires_grad for each in detector.parameters()):
        detector.requires_grad_()


def freeze(detector: nn.Module, patterns: Any) -> None:
    """Each pattern names a parameter or a part at any depth, and may have wildcards."""
    require(isinstance(patterns, list | tuple | str), "freeze must be a list of names, as in [layer.step]")
    known = [name for name, _ in (*detector.named_modules(), *detector.named_parameters())]
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        named = [name for name in known if fnmatchcase(f".{name}", f"*.{pattern}")]
        parts = ", ".join([name for name in known if name and name.count(".") < 2][:12])
        require(named, f"freeze: the detector has nothing named {pattern} (it has {parts})")
        for name, parameter in detector.named_parameters():
            if any(f"{name}.".startswith(f"{each}.") for each in named):
                parameter.requires_grad_(False)


def freeze_slopes(detector: nn.Module) -> None:
    """On one link the sizes never vary, so a slope on them would drift, and misdirect the detector on any other."""
    for setting in detector.modules():
        if isinstance(setting, Setting) and setting.slope is not None:
            setting.slope.requires_grad_(False)


class Reach:
    """Which parameters got a gradient, and which of the user's parts ran. A hook on ours would stop the kernels."""

    def __init__(self, detector: nn.Module) -> None:
        self.detector, self.reached = detector, set[str]()
        self.replaced = [
            name
            for name, part in detector.named_modules()
            if name.endswith(tuple(PARTS.values())) and not type(part).__module__.startswith("unfold.")
        ]

    def __enter__(self) -> None:
        self.hooks = [
            self.detector.get_submodule(name).register_forward_pre_hook(lambda *_, name=name: self.reached.add(name))
            for name in self.replaced
        ]

    def __exit__(self, *_: object) -> None:
        for hook in self.hooks:
            hook.remove()
        self.hooks = []

    def note_gradients(self) -> None:
        self.reached |= {name for name, each in self.detector.named_parameters() if each.grad is not None}

    def idle(self) -> Iterator[str]:
        """Of `auto`, only the member that ran counts. The calibration serves just the frames that skip the layers."""
        trainable = [name for name, each in self.detector.named_parameters() if each.requires_grad]
        owners = {name.rpartition(".")[0] or name for name in trainable if ".layer." not in f".{name}"}
        owners |= {name for name, _ in self.detector.named_modules() if name.endswith(tuple(PARTS.values()))}
        for part in sorted(owners):
            wanted = part in self.replaced or any(f"{name}.".startswith(f"{part}.") for name in trainable)
            member = part.partition(".")[0]
            unchosen = member in MEMBERS and not any(name.startswith(member) for name in self.reached)
            ran = any(f"{name}.".startswith(f"{part}.") for name in self.reached)
            if wanted and not ran and (part in self.replaced or not (unchosen or "calibration" in part)):
                yield part
