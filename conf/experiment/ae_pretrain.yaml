# @package _global_
# Trains ae_structured's learned layers from untrained weights, as for shipped_v3. experiment=ae_structured goes on from there.
defaults: [override /scenario: large, override /detector: ae_structured]
threads: 1
cure: false
trainer: {max_steps: 2800}
optimizer: {learning_rate: 0.006, warmup: 30, clip: 8.0}
loss: {nmse: 2.5, activity: 1.0, index: 0.15, earlier_layers: 0.1, balance: true}
validation: {every: 700, batches: 48}
data:
  batch: 12
  entries: 70000
  draws: 3
  mix:
    # The paper's link, where sequences are short and where they are long.
    - {weight: 3, length: {log: [10, 20]}, snr_db: {uniform: [3, 7]}, active: [10, 11, 12], active_min: 8, rician_factor_db: [null, null, null, null, 10]}
    - {weight: 4, length: {log: [22, 40]}, snr_db: {uniform: [2, 7]}}
    # Moving devices and spread sequences.
    - {weight: 1.8, length: [24, 32, 32, 32, 40], snr_db: {uniform: [6, 14]}, spread: [1, 2, 4, 4, 4, 8], speed_kmh: [60, 120, 180, 180], channel: [uniform, uniform, uniform, uniform, steep]}
    # Several groups; unequal powers; correlated antennas; a nearly empty cell; an overloaded one.
    - {weight: 0.7, length: {log: [10, 24]}, snr_db: {uniform: [-3, 8]}, antennas: [16, 32], subcarriers: [2, 4, 8], subframes: [1, 1, 2], devices: [50, 100]}
    - {weight: 1.3, length: {log: [12, 30]}, snr_db: {uniform: [10, 25]}, power_spread_db: [10, 15, 15, 20], known_gains: [false, false, false, true]}
    - {weight: 0.4, length: {log: [12, 30]}, snr_db: {uniform: [3, 12]}, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 28]}, impairments.0.count: [1, 1, 3]}
    - {weight: 0.6, length: {log: [12, 24]}, channel: rayleigh, antenna_correlation: [0.8, 0.9, 0.95]}
    - {weight: 0.5, length: {log: [12, 40]}, active: [1, 2], active_min: 0, snr_db: {uniform: [0, 30]}, antennas: [8, 16, 32, 32, 64]}
    - {weight: 0.5, length: {log: [16, 36]}, load: {uniform: [0.9, 1.7]}, snr_db: {uniform: [2, 15]}}
    # Any size and load, and clusters of any width.
    - {weight: 1.6, length: {log: [10, 48]}, load: {log: [0.15, 1.5]}, snr_db: {uniform: [-2, 40]}, devices: [50, 100, 100, 200], sequences: [1, 2, 2, 4, 8], antennas: [4, 8, 16, 16, 32, 32, 64, 128], noise_error_db: [0, 0, 0, -3, 3, -8], codebook: [qpsk, gaussian], carrier_offset: [0, 0, 0, 0, 0.15]}
    - {weight: 0.9, length: {log: [10, 32]}, snr_db: {uniform: [0, 12]}, antennas: [16, 32, 32], array_rows: [1, 1, 4], paths_min: [1, 4, 8], paths_max: [8, 16, 40], angle_spread_deg: [5, 10, 20, 40, 60]}
stages:
  # The learned layers, and then the same on larger batches.
  - {freeze: ['*calibration']}
  - step_share: 0.15
    freeze: ['*calibration']
    optimizer: {learning_rate: 0.001, warmup: 20, clip: 4.0}
    loss: {nmse: 3.0, index: 0.1, earlier_layers: 0.0}
    data: {batch: 16, entries: 110000, draws: 4}
