"""The parts of a link: one channel, and any impairments. `__all__` lists them, and docs/own-link.md shows their use.

Shapes use F frames, A active devices, G groups, length L with any guard, Ñ subcarriers, M antennas and C = G·M columns.
"""

from unfold.link.fading import CellFree, DftBins, Rayleigh
from unfold.link.hardware import (
    AntennaGains,
    CarrierOffset,
    Clipping,
    Converter,
    DeadAntennas,
    Delay,
    IqImbalance,
    LoudDevices,
    PhaseErrors,
    PhaseNoise,
)
from unfold.link.interference import Bursts, ColouredNoise, DcOffset, Jammer, Neighbours, NoisyAntennas, Tone
from unfold.link.multipath import Multipath, Steep
from unfold.link.parts import Channel, Impairment
from unfold.link.threegpp import ThreeGpp
from unfold.link.uav import Uav

__all__ = [
    "AntennaGains",
    "Bursts",
    "CarrierOffset",
    "CellFree",
    "Channel",
    "Clipping",
    "ColouredNoise",
    "Converter",
    "DcOffset",
    "DeadAntennas",
    "Delay",
    "DftBins",
    "Impairment",
    "IqImbalance",
    "Jammer",
    "LoudDevices",
    "Multipath",
    "Neighbours",
    "NoisyAntennas",
    "PhaseErrors",
    "PhaseNoise",
    "Rayleigh",
    "Steep",
    "ThreeGpp",
    "Tone",
    "Uav",
]
