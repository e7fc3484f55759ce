# @package _global_
# Remakes the shipped ae_structured. It never sees 3GPP channels, dft_bins, delays or interference. No K_a is favoured.
defaults: [override /scenario: large, override /detector: ae_structured]
threads: 1
cure: false
checkpoint: shipped_v3
upgrade: true
trainer: {max_steps: 1600}
optimizer: {learning_rate: 0.0022, warmup: 30, clip: 4.0}
loss: {nmse: 2.5, activity: 1.0, index: 0.1, earlier_layers: 0.0, balance: true}
validation: {every: 400, batches: 128}
data:
  batch: 12
  entries: 80000
  draws: 4
  mix:
    # The paper's link; wider clusters; a line of sight, correlated antennas and a planar array; coarse ADCs.
    - &usual {weight: 4, length: {log: [10, 38]}, snr_db: {uniform: [2, 8]}, active: 15, active_min: 5}
    - {<<: *usual, weight: 3, length: {log: [11, 20]}, angle_spread_deg: {log: [15, 80]}, paths_min: 8, paths_max: [14, 14, 40]}
    - {<<: *usual, weight: 0.8, length: {log: [9, 16]}, rician_factor_db: {uniform: [3, 15]}}
    - {<<: *usual, weight: 0.7, length: {log: [12, 24]}, channel: rayleigh, antenna_correlation: [0.8, 0.9, 0.95]}
    - {<<: *usual, weight: 0.6, length: {log: [12, 24]}, array_rows: [2, 4, 4]}
    - {<<: *usual, weight: 0.7, length: {log: [12, 24]}, snr_db: {uniform: [5, 25]}, adc_bits: [1, 2, 2, 3]}
    # Moving devices and spread sequences.
    - {<<: *usual, weight: 1.6, length: [24, 32, 32, 32, 40], snr_db: {uniform: [6, 14]}, spread: [1, 2, 4, 4, 4, 8], speed_kmh: [60, 120, 180, 180], channel: [uniform, uniform, uniform, uniform, steep]}
    # Several groups; unequal powers; a nearly empty cell; an overloaded one.
    - {weight: 0.7, length: {log: [10, 24]}, snr_db: {uniform: [-3, 8]}, antennas: [16, 32], subcarriers: [2, 4, 8], subframes: [1, 1, 2], devices: [50, 100]}
    - {<<: *usual, weight: 1.3, length: {log: [12, 30]}, snr_db: {uniform: [10, 25]}, power_spread_db: [10, 15, 15, 20], known_gains: [false, false, false, true]}
    - {weight: 0.4, length: {log: [12, 30]}, snr_db: {uniform: [3, 12]}, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 28]}, impairments.0.count: [1, 1, 3]}
    - {weight: 0.4, length: {log: [12, 40]}, active: [1, 2, 4], active_min: 0, snr_db: {uniform: [0, 30]}, antennas: [8, 16, 32, 32, 64]}
    - {weight: 0.6, length: {log: [16, 36]}, load: {uniform: [0.9, 1.7]}, snr_db: {uniform: [2, 15]}}
    # Any size and load.
    - {weight: 1.8, length: {log: [10, 48]}, load: {log: [0.15, 1.5]}, snr_db: {uniform: [-2, 40]}, devices: [50, 100, 100, 200], sequences: [1, 2, 2, 4, 8], antennas: [4, 8, 16, 16, 32, 32, 64, 128], noise_error_db: [0, 0, 0, -3, 3, -8], codebook: [qpsk, gaussian], carrier_offset: [0, 0, 0, 0, 0.15]}
stages:
  - {freeze: ['*calibration']}
  - calibrate: true
    step_share: 7
    optimizer: {learning_rate: 0.004, clip: 2.0}
    data:
      batch: 8
      entries: 60000
      mix:
        # Any size and load, on Rayleigh fading and on clusters; the paper's sizes on both; many devices.
        - &any
          weight: 2
          channel: rayleigh
          length: {log: [10, 64]}
          load: {log: [0.15, 1.5]}
          snr_db: {uniform: [-2, 20]}
          devices: [50, 100, 100, 100, 200, 400]
          sequences: [1, 1, 2, 2, 4, 8]
          codebook: [qpsk, qpsk, qpsk, gaussian, gaussian, gaussian, zadoff_chu, dft]
          power_spread_db: [0, 0, 0, 3, 7.5, 15]
          noise_error_db: [0, 0, 0, 0, -3, 3, -8]
          known_gains: [false, false, false, false, true]
          active_min: [null, null, null, 0]
          antennas: [1, 2, 4, 8, 8, 16, 16, 32, 32, 64]
          carrier_offset: [0, 0, 0, 0, 0.1, 0.25]
        - {<<: *any, weight: 1.6, channel: uniform, length: {log: [10, 40]}, devices: [50, 100, 100, 200], sequences: [1, 2, 2, 4], subcarriers: [1, 1, 1, 2, 4], antennas: [4, 8, 16, 16, 32, 32, 64, 128]}
        - &paper {weight: 2.5, length: {log: [9, 34]}, snr_db: {uniform: [1, 12]}, active: 15, active_min: 5, antennas: [16, 32, 32, 32, 64]}
        - {<<: *paper, weight: 2.5, channel: rayleigh, length: {log: [10, 22]}, snr_db: {uniform: [0, 8]}, antennas: [8, 16, 32, 32], power_spread_db: [0, 0, 3]}
        - {weight: 0.3, channel: rayleigh, devices: [500, 1000], sequences: 1, length: [40, 64], load: {uniform: [0.3, 1.0]}, antennas: [10, 20, 40], snr_db: {uniform: [6, 14]}, power_spread_db: [0, 5, 7.5, 10], known_gains: [false, true]}
        # Overloaded cells, before many antennas too; a nearly empty cell; unequal powers.
        - {weight: 2.2, channel: rayleigh, length: {log: [7, 20]}, load: {uniform: [0.9, 2.1]}, snr_db: {uniform: [-2, 28]}, antennas: {log: [32, 480]}, sequences: [1, 1, 2], devices: [100, 100, 200], codebook: [qpsk, gaussian], power_spread_db: [0, 0, 0, 5]}
        - {weight: 0.5, length: {log: [16, 36]}, load: {uniform: [0.9, 1.7]}, snr_db: {uniform: [2, 15]}}
        - {weight: 1.0, channel: [rayleigh, uniform], length: {log: [10, 40]}, active: [1, 2, 4], active_min: 0, snr_db: {uniform: [0, 40]}, antennas: {log: [2, 128]}}
        - {weight: 0.7, channel: [rayleigh, uniform], length: {log: [12, 30]}, snr_db: {uniform: [0, 30]}, antennas: {log: [4, 64]}, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 35]}, impairments.0.count: [1, 1, 3]}
        - {<<: *paper, weight: 0.9, snr_db: {uniform: [10, 25]}, power_spread_db: [10, 15, 15, 20], known_gains: [false, false, false, true]}
        # Carrier offsets, motion, coarse ADCs and an uncalibrated array.
        - {weight: 1.8, channel: rayleigh, length: {log: [12, 32]}, load: {log: [0.3, 0.9]}, snr_db: {uniform: [2, 22]}, sequences: [1, 2], carrier_offset: {uniform: [0.05, 0.3]}, power_spread_db: [0, 0, 0, 3, 7.5], antennas: [4, 8, 16, 16, 32, 32, 64]}
        - {<<: *paper, weight: 1.2, antennas: 32, length: [24, 32, 32, 32, 40], snr_db: {uniform: [6, 14]}, spread: [1, 2, 4, 4, 4, 8], speed_kmh: [60, 120, 180, 180], channel: [uniform, uniform, uniform, uniform, steep]}
        - &hard {<<: *paper, weight: 0.8, length: {log: [11, 24]}, phase_error_deg: [30, 90, 180, 180]}
        - {<<: *hard, phase_error_deg: 0, channel: [uniform, uniform, rayleigh], snr_db: {uniform: [5, 25]}, adc_bits: [1, 2, 2, 3]}
        # Lines of sight, correlated antennas, distributed sites, wide clusters and planar arrays.
        - {<<: *paper, weight: 0.8, length: {log: [8, 16]}, rician_factor_db: {uniform: [3, 15]}}
        - {<<: *paper, weight: 1.0, channel: rayleigh, length: {log: [11, 24]}, antenna_correlation: [0.5, 0.7, 0.8, 0.9, 0.9, 0.95]}
        - &array {weight: 0.4, channel: rayleigh, length: {log: [10, 26]}, load: {log: [0.35, 1.3]}, devices: [50, 100], antennas: [8, 16, 16, 32], snr_db: {uniform: [0, 22]}, sequences: [1, 2], power_spread_db: [0, 0, 0, 5, 15], rician_factor_db: {uniform: [-2, 8]}}
        - {<<: *array, weight: 1.0, rician_factor_db: null, channel: cell_free, antennas: [16, 32], sites: [4, 8, 16, 16], snr_db: {uniform: [0, 14]}, layout_seed: {uniform: [1, 1000]}}
        - {<<: *hard, weight: 1.8, phase_error_deg: 0, snr_db: {uniform: [0, 20]}, angle_spread_deg: {log: [10, 360]}, paths_min: [3, 8], paths_max: [8, 14, 30, 60], array_rows: [1, 1, 4]}
        - {<<: *hard, weight: 0.6, phase_error_deg: 0, array_rows: [2, 4, 4]}
