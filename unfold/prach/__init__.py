"""5G and LTE random access (PRACH): the signal, a simulator, and three detectors. docs/prach.md is the guide."""

from unfold.prach.cell import Cell
from unfold.prach.detection import Preambles, detect
from unfold.prach.network import Network
from unfold.prach.ofdm import demodulate, waveform
from unfold.prach.simulation import Occasions, Traffic, simulate

__all__ = ["Cell", "Network", "Occasions", "Preambles", "Traffic", "demodulate", "detect", "simulate", "waveform"]
