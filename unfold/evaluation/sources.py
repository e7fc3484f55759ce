"""Where frames come from, as numbered blocks. A block depends on its number alone, and never on who asks."""

from dataclasses import dataclass
from typing import Any, ClassVar

from unfold.data.recordings import Recording
from unfold.data.simulation import draw_block, frames_that_fit
from unfold.frames import Frames
from unfold.frontend.scaling import Units
from unfold.link.scenario import Scenario
from unfold.reuse.identity import digest


@dataclass(frozen=True)
class Simulated:
    """Each block has its own codebook, so whole blocks are the independent samples."""

    scenario: Scenario
    frames: int
    frames_per_codebook: int
    seed: int
    mode: str = "fast"
    split: str = "test"
    gains: bool = False  # some detector is to be told them, though the link does not say that they are known

    units: ClassVar[Units] = Units()
    independent_frames: ClassVar[bool] = False

    @property
    def known_gains(self) -> bool:
        return self.scenario.known_gains

    @property
    def block_size(self) -> int:
        return frames_that_fit(self.scenario, self.frames_per_codebook)

    def block(self, number: int) -> Frames:
        count = min(self.block_size, self.frames - number * self.block_size)
        scenario = self.scenario.change(known_gains=True) if self.gains else self.scenario
        return draw_block(scenario, count, self.seed, self.split, number, mode=self.mode)

    def describe(self) -> dict[str, Any]:
        files = {"channels": self.scenario.channel_file, "codebook": self.scenario.codebook_file}
        return (
            {key: value for key, value in vars(self).items() if key != "gains"}
            | {"scenario": self.scenario.settings()}
            | {key: digest(file) for key, file in files.items() if file}
        )


@dataclass(frozen=True)
class Recorded:
    """A recording has one codebook, so frames are the independent samples, and intervals hold for that codebook."""

    recording: Recording
    frames: int

    independent_frames: ClassVar[bool] = True

    @property
    def units(self) -> Units:
        return self.recording.units

    @property
    def known_gains(self) -> bool:
        return self.recording.has_gains

    @property
    def block_size(self) -> int:
        return min(32, self.recording.part_size)

    def block(self, number: int) -> Frames:
        return self.recording.read(number * self.block_size, min((number + 1) * self.block_size, self.frames))

    def describe(self) -> dict[str, Any]:
        return self.recording.describe() | {"frames": self.frames}


FrameSource = Simulated | Recorded


def block_count(source: FrameSource) -> int:
    return -(-source.frames // source.block_size)
