"""A user's frames, in a file or in memory, with their units and their noise level."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from unfold._kernels import dispatch
from unfold.data.noise import estimate_noise_var
from unfold.errors import check_choice, require
from unfold.frames import Frames, content_hashes
from unfold.frontend.scaling import Levels, Units
from unfold.io import frame_file
from unfold.io.frame_file import FileOptions, FrameFile
from unfold.reuse.identity import digest, tensors_digest
from unfold.support.resources import options_of

log = logging.getLogger(__name__)

SAMPLE_FRAMES = 32  # from which a missing σ² is estimated


class Recording:
    """Frames on one codebook, read a part at a time."""

    def __init__(self, source: Frames | str | Path, options: FileOptions | None = None) -> None:
        self.options = options or FileOptions()
        if isinstance(source, Frames):
            source.check_values()
        self.source = source if isinstance(source, Frames) else FrameFile(source, self.options)
        first = self._stored(0, 1)
        self.antennas, self.groups, self.has_gains = first.antennas, first.groups, first.gains is not None
        self.frame_entries = max(first.codebook.shape) * first.y.shape[2]
        self.part_size = max(1, frame_file.PART_ENTRIES // self.frame_entries)

    def __len__(self) -> int:
        return len(self.source)

    def __reduce__(self) -> tuple[Any, ...]:
        """Worker processes open a file for themselves."""
        known = {key: vars(self)[key] for key in ("units", "shuffled", "_estimated_noise") if key in vars(self)}
        return type(self), (self.path or self.source, self.options), known

    @property
    def entries(self) -> int:
        return len(self) * self.frame_entries

    @property
    def path(self) -> Path | None:
        return self.source.path if isinstance(self.source, FrameFile) else None

    def read(self, first: int, stop: int) -> Frames:
        frames = self._stored(first, stop)
        if isinstance(self.source, Frames) or self.source.has_noise_var:
            return frames
        return replace(frames, noise_var=frames.noise_var.new_tensor(self._estimated_noise))

    def job(self) -> AbstractContextManager[None]:
        """Within it, kernels are used only if these frames are worth their loading."""
        return dispatch.for_job(self.entries)

    def take(self, numbers: Sequence[int]) -> Frames:
        if isinstance(self.source, Frames):
            return self.source[list(numbers)]
        return Frames.cat([self.read(number, number + 1) for number in numbers])

    @cached_property
    def shuffled(self) -> list[int]:
        """The frames' numbers, ordered by a hash of their Y. So it is the same frames however they were stored."""
        keys = [key for part in self._stored_parts() for key in content_hashes(part)]
        return sorted(range(len(keys)), key=keys.__getitem__)

    def sample(self, most: int) -> Iterator[Frames]:
        """At most so many frames from all over the recording, in parts."""
        numbers, size = self.shuffled[:most], min(SAMPLE_FRAMES, self.part_size)
        return (self.take(numbers[at : at + size]) for at in range(0, len(numbers), size))

    def parts(self) -> Iterator[Frames]:
        return (self.read(first, first + self.part_size) for first in range(0, len(self), self.part_size))

    def require_truth(self, purpose: str) -> None:
        if isinstance(self.source, FrameFile):
            self.source.require_truth(purpose)
            return
        for name in ("active", "index")[: min(self.source.sequences, 2)]:
            require(getattr(self.source, name) is not None, f"{purpose} needs the truth, but the frames have no {name}")

    def require_apart(self, other: "Recording") -> None:
        """Validation frames must be labelled, and must not be the ones that are scored."""
        self.require_truth("validation_input")
        same = self.read(0, 1).y.equal(other.read(0, 1).y) or self.digest == other.digest
        require(not same, "validation_input must hold other frames than input")

    @cached_property
    def digest(self) -> str:
        if isinstance(self.source, FrameFile):
            return digest(self.source.path)
        return f"{tensors_digest(*vars(self.source).values())}-{self.antennas}-{self.source.subframes}"

    def describe(self) -> dict[str, Any]:
        return {"file": self.digest, "options": asdict(self.options)}

    @cached_property
    def units(self) -> Units:
        if not self.options.rescale:
            return Units()
        levels = Levels(*map(torch.cat, zip(*map(Levels.of, self.parts()), strict=True)))
        return Units.of(levels, self.read(0, 1))

    def _stored(self, first: int, stop: int) -> Frames:
        return self.source[first:stop] if isinstance(self.source, Frames) else self.source.read(first, stop)

    def _stored_parts(self) -> Iterator[Frames]:
        return (self._stored(first, first + self.part_size) for first in range(0, len(self), self.part_size))

    @cached_property
    def _estimated_noise(self) -> float:
        sample = Frames.cat([self._stored(at, at + 1) for at in self.shuffled[: min(SAMPLE_FRAMES, self.part_size)]])
        with self.job():
            value = estimate_noise_var(sample)
        log.warning("%s has no noise_var: estimated %.4g from %d of its frames", self.path, value, len(sample))
        return value


def names_a_file(data: object) -> bool:
    """A string without an extension or a folder is a scenario's name, unless such a file exists."""
    if isinstance(data, str) and data not in options_of("scenario"):
        return "." in data or "/" in data or Path(data).is_file()
    return isinstance(data, Path)


def file_options(options: Mapping[str, Any]) -> FileOptions:
    for key in options:
        check_choice("option", key, FileOptions.__dataclass_fields__)
    return FileOptions(**options)


def load_frames(path: str | Path, **options: Any) -> Frames:
    """All the frames of a .npz, MATLAB or HDF5 file, in the file's own units. Options are as for `unfold detect`."""
    recording = Recording(path, file_options(options))
    assert isinstance(recording.source, FrameFile)
    for variable in recording.source.found.values():
        variable.check_size()
    return recording.read(0, len(recording))
