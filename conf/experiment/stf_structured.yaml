# @package _global_
# Remakes the shipped stf_structured. It never sees 3GPP channels, dft_bins, delays or interference. No K_a is favoured.
defaults: [override /scenario: small, override /detector: stf_structured]
threads: 1
cure: false
checkpoint: shipped_v3
upgrade: true
trainer: {max_steps: 1400}
optimizer: {learning_rate: 0.0018, warmup: 30, clip: 4.0}
loss: {nmse: 1.5, activity: 1.0, index: 0.5, earlier_layers: 0.0, balance: true}
validation: {every: 350, batches: 128}
data:
  batch: 12
  entries: 80000
  draws: 4
  mix:
    # The paper's link; sequences shorter than K_a; unequal powers; independent subcarriers; a nearly empty cell.
    - &usual {weight: 4, length: {log: [12, 32]}, snr_db: {uniform: [8, 18]}, active: 15, active_min: 5}
    - {<<: *usual, weight: 3, length: {log: [7, 12]}, snr_db: {uniform: [8, 22]}, active: 13}
    - {<<: *usual, weight: 1.2, length: {log: [14, 30]}, snr_db: {uniform: [8, 25]}, power_spread_db: [5, 10, 10, 15]}
    - {weight: 0.3, length: {log: [14, 30]}, snr_db: {uniform: [8, 18]}, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 25]}, impairments.0.count: [1, 1, 3]}
    - {<<: *usual, weight: 1.3, length: {log: [14, 30]}, snr_db: {uniform: [0, 10]}, independent_subcarriers: true}
    - {weight: 0.4, length: {log: [12, 40]}, active: [1, 2, 4], active_min: 0, snr_db: {uniform: [0, 30]}}
    # Any size and load, wide or narrow in angle, flat or rough in frequency.
    - &any
      weight: 2.6
      length: {log: [10, 48]}
      load: {log: [0.15, 1.5]}
      snr_db: {uniform: [-3, 40]}
      devices: [50, 100, 100, 200, 400]
      sequences: [1, 2, 2, 4, 8]
      antennas: [1, 1, 2, 2, 2, 4, 8]
      subcarriers: [2, 4, 8, 8]
      subframes: [1, 2, 2]
      channel: [uniform, uniform, uniform, rayleigh]
      codebook: [qpsk, qpsk, gaussian]
      power_spread_db: [0, 0, 0, 3, 7.5, 15]
      noise_error_db: [0, 0, 0, 0, -3, 3, -8]
      known_gains: [false, false, false, false, true]
      carrier_offset: [0, 0, 0, 0, 0.15]
      cyclic_prefix: [2, 32, 32, 32, 100, 400]
      paths_min: [1, 8]
      angle_spread_deg: [10, 10, 60, 180]
      rician_factor_db: [null, null, null, 10]
stages:
  - {freeze: ['*calibration']}
  - calibrate: true
    step_share: 6
    optimizer: {learning_rate: 0.004, clip: 2.0}
    data:
      batch: 8
      entries: 60000
      mix:
        # Channels that are coherent across the groups, which end in the learned layers.
        - {<<: *any, weight: 2.2}
        - {<<: *any, weight: 0.6, load: {log: [0.01, 0.15]}}
        - {<<: *usual, weight: 1.6, length: {log: [11, 32]}, snr_db: {uniform: [3, 18]}, power_spread_db: [0, 0, 0, 10]}
        - {<<: *usual, weight: 1.4, length: {log: [6, 12]}, snr_db: {uniform: [8, 22]}}
        - {<<: *usual, weight: 1.0, length: {log: [14, 30]}, snr_db: {uniform: [0, 10]}, independent_subcarriers: true, subframes: [1, 2, 2]}
        - {<<: *usual, weight: 0.3, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 30]}}
        # The others, which end in the shared layer.
        - &flat
          weight: 2
          channel: rayleigh
          length: {log: [10, 64]}
          load: {log: [0.15, 1.5]}
          snr_db: {uniform: [-2, 25]}
          devices: [50, 100, 100, 100, 200, 400]
          sequences: [1, 1, 2, 2, 4]
          codebook: [qpsk, qpsk, qpsk, gaussian, gaussian, gaussian, zadoff_chu, dft]
          power_spread_db: [0, 0, 0, 3, 7.5, 15]
          noise_error_db: [0, 0, 0, 0, -3, 3, -8]
          known_gains: [false, false, false, false, true]
          active_min: [null, null, null, 0]
          antennas: [1, 1, 1, 2, 4, 8]
          subcarriers: [1, 1, 2, 4, 8]
          subframes: 1
          independent_subcarriers: true
          carrier_offset: [0, 0, 0, 0.1, 0.25]
        - &single {<<: *flat, weight: 1.0, antennas: 1, subcarriers: 1, sequences: [1, 1, 2], snr_db: {uniform: [8, 35]}, load: {log: [0.1, 0.6]}, carrier_offset: 0}
        - {<<: *single, weight: 0.5, real: true, codebook: gaussian, sequences: 1, load: {log: [0.08, 0.35]}, length: {log: [30, 100]}}
        - {<<: *single, weight: 0.4, devices: [400, 1000], sequences: 1, snr_db: {uniform: [5, 40]}}
        - {<<: *flat, weight: 0.3, channel: cell_free, antennas: [2, 4], sites: 2, subcarriers: [4, 8], layout_seed: {uniform: [1, 1000]}}
        - {<<: *flat, weight: 0.6, load: {log: [0.01, 0.15]}, snr_db: {uniform: [0, 40]}}
        - {<<: *flat, weight: 0.3, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 35]}}
        - {weight: 0.8, channel: rayleigh, length: {log: [12, 40]}, load: {log: [0.25, 0.9]}, snr_db: {uniform: [2, 25]}, sequences: [1, 2], carrier_offset: {log: [0.03, 0.3]}, antennas: [1, 1, 2, 4], subcarriers: [1, 4, 8], subframes: 1, independent_subcarriers: true}
