"""The parts that detectors are made of. `__all__` lists them, and docs/tutorial.md builds a layer from them.

A `Layer` is a step, a denoiser and an update, and `Unrolled` repeats it. Parts of one family share their records:

    family      step       gives           denoiser          gives          update            state
    AMP         AmpStep    Observation     SpikeAndSlab      Posterior      EmUpdate          AmpState
    MMV-AMP     MmvStep    RowObservation  RowDenoiser       RowPosterior   MmvUpdate         MmvState
    classic     ListaStep  RowObservation  SoftThreshold     RowPosterior   PlainUpdate       NetworkState
                AlistaStep                 BernoulliGaussian                PlainUpdate
                LampStep                                                    OnsagerUpdate
                LvampStep                                                   ExtrinsicUpdate
    structured  LmmseStep  Extrinsic       AngularDenoiser   Belief         NoiseUpdate       StructuredState
                                           CoherentDenoiser
                                           MixtureDenoiser                  PopulationUpdate

Shapes use F frames, K devices, I sequences each, N = K·I rows, length L, G groups, M antennas and C = G·M columns.
"""

import unfold.frontend  # noqa: F401  it surrounds every `Detector`, a user's too
from unfold.detectors.amp.mmv import MmvState, MmvStep, MmvUpdate, RowDenoiser, RowObservation, RowPosterior
from unfold.detectors.amp.parts import AmpStep, EmUpdate, SpikeAndSlab
from unfold.detectors.amp.rules import DeviceRule, NeighbourRule
from unfold.detectors.amp.settings import Learning
from unfold.detectors.amp.state import AmpState, Observation, Posterior
from unfold.detectors.base import Detector
from unfold.detectors.classic.denoisers import BernoulliGaussian, SoftThreshold
from unfold.detectors.classic.state import NetworkState
from unfold.detectors.classic.steps import (
    AlistaStep,
    ExtrinsicUpdate,
    LampStep,
    ListaStep,
    LvampStep,
    OnsagerUpdate,
    PlainUpdate,
)
from unfold.detectors.codebook import Codebook
from unfold.detectors.loop import Layer, Unrolled
from unfold.detectors.structured.ae import AngularDenoiser
from unfold.detectors.structured.channel_kind import Route
from unfold.detectors.structured.lmmse import LmmseStep
from unfold.detectors.structured.mixture import MixtureDenoiser, PopulationUpdate
from unfold.detectors.structured.state import Belief, Extrinsic, StructuredState
from unfold.detectors.structured.stf import CoherentDenoiser
from unfold.detectors.structured.update import NoiseUpdate

__all__ = [
    "AlistaStep",
    "AmpState",
    "AmpStep",
    "AngularDenoiser",
    "Belief",
    "BernoulliGaussian",
    "Codebook",
    "CoherentDenoiser",
    "Detector",
    "DeviceRule",
    "EmUpdate",
    "Extrinsic",
    "ExtrinsicUpdate",
    "LampStep",
    "Layer",
    "Learning",
    "ListaStep",
    "LmmseStep",
    "LvampStep",
    "MixtureDenoiser",
    "MmvState",
    "MmvStep",
    "MmvUpdate",
    "NeighbourRule",
    "NetworkState",
    "NoiseUpdate",
    "Observation",
    "OnsagerUpdate",
    "PlainUpdate",
    "PopulationUpdate",
    "Posterior",
    "Route",
    "RowDenoiser",
    "RowObservation",
    "RowPosterior",
    "SoftThreshold",
    "SpikeAndSlab",
    "StructuredState",
    "Unrolled",
]
