"""The detectors: `Frames` in, `Detection` out."""

from unfold._kernels import table

table.install()
