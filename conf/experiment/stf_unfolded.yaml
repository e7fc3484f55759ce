# @package _global_
# Remakes the shipped stf_unfolded, from untrained weights, on random links. It never sees a 3GPP channel.
defaults: [override /scenario: small, override /detector: stf_unfolded]
threads: 1
trainer: {max_steps: 4000}
evolution: {pairs: 4, scale: 0.08}   # backpropagation sees neither its misses nor its rare divergence
optimizer: {learning_rate: 0.01, warmup: 30, clip: 100.0}
loss: {nmse: 0.15}
validation: {every: 500, batches: 192}
data:
  batch: 48
  entries: 80000
  mix:
    # Any size, load and SNR, in three ranges of K.
    - &any
      weight: 2.6
      devices: {log: [12, 35]}
      length: {log: [4, 40]}
      load: {log: [0.08, 0.85]}
      sequences: [1, 2, 4, 8]
      antennas: [1, 2, 4, 8]
      subcarriers: [1, 2, 4, 8]
      subframes: [1, 2]
      snr_db: {uniform: [-1, 37]}
      channel: [uniform, steep, rayleigh]
      codebook: [qpsk, gaussian]
      power_spread_db: [0, 6]
    - {<<: *any, devices: {log: [35, 100]}, length: {log: [6, 100]}}
    - {<<: *any, weight: 2.0, devices: {log: [100, 320]}, length: {log: [14, 250]}, sequences: [1, 1, 2, 2, 4, 8]}
    # The paper's link, where AMP can diverge and over its figures 6 and 7; other codebooks at its sizes.
    - {weight: 2.2, length: {log: [13, 30]}, snr_db: {uniform: [12, 18]}, codebook: [qpsk, qpsk, qpsk, gaussian, zadoff_chu, dft]}
    - {weight: 0.6, length: {log: [30, 115]}, snr_db: {uniform: [-1, 26]}, sequences: [2, 4]}
    # A nearly empty cell, and UAV cells.
    - {weight: 0.5, length: {log: [15, 60]}, snr_db: {uniform: [0, 26]}, active: [0, 1], active_min: 0}
    - weight: 0.9
      channel: uav
      rician_factor_db: {uniform: [3, 15]}
      length: [16, 24, 32, 48]
      antennas: [1, 2, 2, 4]
      speed_kmh: [0, 0, 0, 30, 60]
      link.height_m: {log: [40, 600]}
      link.radius_m: {log: [200, 1500]}
      link.environment: [paper, suburban, urban]
      link.target_snr_db: [-5, 0, 0, 5, 10, 15, null]
      link.control_error_db: {uniform: [0, 4]}
