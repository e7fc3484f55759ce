# Figure 2 of Marata, Ollila and Alves, arXiv:2405.02741. Each detector declares its K_a best devices active.
scenario: rayleigh
grid: {active: [30, 50], antennas: [20, 40, 60]}
detectors: [{name: covariance_ml}, {name: cl_mp}, {name: auto}, {name: auto, gains: true}]
published:             # miss rates, read by eye: K_a, M, coordinate descent, CL-MP
  - [30, 20, 2.2e-2, 1.8e-2]
  - [30, 40, 1.9e-3, 1.4e-3]
  - [50, 20, 6.6e-2, 6.3e-2]
  - [50, 40, 1.9e-2, 1.6e-2]
  - [50, 60, 5.7e-3, 4.8e-3]
