# @package _global_
# Remakes the shipped ae_unfolded, from untrained weights, on random links. It never sees a 3GPP channel.
defaults: [override /scenario: large, override /detector: ae_unfolded]
threads: 1
trainer: {max_steps: 10000}
optimizer: {learning_rate: 0.01, warmup: 30, clip: 3.0}
loss: {nmse: 0.4, earlier_layers: 0.0}
validation: {every: 1000, batches: 192}
data:
  batch: 16
  entries: 45000
  mix:
    # Any size, load and SNR, in three ranges of K.
    - &any
      weight: 2.4
      devices: {log: [12, 35]}
      length: {log: [4, 40]}
      load: {log: [0.08, 0.85]}
      sequences: [1, 2, 4, 8]
      antennas: [8, 16, 32, 64]
      snr_db: {uniform: [-6, 32]}
      channel: [uniform, steep, rayleigh]
      codebook: [qpsk, gaussian]
      power_spread_db: [0, 6]
    - {<<: *any, devices: {log: [35, 100]}, length: {log: [6, 100]}}
    - {<<: *any, weight: 1.6, devices: {log: [100, 320]}, length: {log: [14, 250]}, sequences: [1, 1, 2, 2, 4, 8], antennas: [8, 8, 16, 16, 32, 64]}
    # The paper's link, where sequences are short and over its figures 8 and 9; other channels at its sizes.
    - {weight: 2.5, length: {log: [11, 18]}, snr_db: {uniform: [3, 7]}}
    - {weight: 1.2, length: {log: [18, 44]}, snr_db: {uniform: [2, 8]}, antennas: [8, 16, 32, 32, 32, 64, 128]}
    - {weight: 0.8, length: {log: [12, 32]}, snr_db: {uniform: [0, 15]}, angle_spread_deg: {log: [10, 120]}, rician_factor_db: [null, null, 10], codebook: [qpsk, gaussian, zadoff_chu, dft]}
    # A nearly empty cell. Motion, which adds noise that the detector is not told of.
    - {weight: 0.4, length: {log: [10, 40]}, active: [0, 1, 2], active_min: 0, snr_db: {uniform: [0, 20]}}
    - {weight: 0.7, length: [24, 32, 40], snr_db: {uniform: [8, 16]}, spread: [1, 2, 4, 4, 8], speed_kmh: [60, 120, 180, 180]}
    # UAV cells.
    - weight: 1.0
      channel: uav
      rician_factor_db: {uniform: [3, 15]}
      length: [16, 24, 32, 48]
      antennas: [8, 16, 32, 32]
      spread: [1, 1, 4]
      speed_kmh: [0, 0, 0, 60, 120]
      link.height_m: {log: [40, 600]}
      link.radius_m: {log: [200, 1500]}
      link.environment: [paper, suburban, urban]
      link.target_snr_db: [-10, -5, 0, 0, 5, 10, null]
      link.control_error_db: {uniform: [0, 4]}
