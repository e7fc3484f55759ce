# @package _global_
# Trains stf_structured's learned layers from untrained weights, as for shipped_v3. experiment=stf_structured goes on from there.
defaults: [override /scenario: small, override /detector: stf_structured]
threads: 1
cure: false
trainer: {max_steps: 2600}
optimizer: {learning_rate: 0.005, warmup: 30, clip: 8.0}
loss: {nmse: 1.5, activity: 1.0, index: 0.5, earlier_layers: 0.1, balance: true}
validation: {every: 650, batches: 48}
data:
  batch: 12
  entries: 70000
  draws: 3
  mix:
    # The paper's link; unequal powers; sequences shorter than K_a; independent subcarriers; a nearly empty cell.
    - {weight: 5, length: {log: [13, 32]}, snr_db: {uniform: [8, 18]}, active: [10, 11, 12], active_min: 8}
    - {weight: 1.2, length: {log: [14, 30]}, snr_db: {uniform: [8, 25]}, power_spread_db: [5, 10, 10, 15]}
    - {weight: 0.3, length: {log: [14, 30]}, snr_db: {uniform: [8, 18]}, impairments: [[{_target_: LoudDevices}]], impairments.0.power_db: {uniform: [10, 25]}, impairments.0.count: [1, 1, 3]}
    - {weight: 0.8, length: {log: [6, 13]}, snr_db: {uniform: [8, 25]}}
    - {weight: 1.3, length: {log: [14, 30]}, snr_db: {uniform: [0, 10]}, independent_subcarriers: true}
    - {weight: 0.4, length: {log: [12, 40]}, active: [1, 2], active_min: 0, snr_db: {uniform: [0, 30]}}
    # Any size and load, wide or narrow in angle, flat or rough in frequency.
    - weight: 2.6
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
  # The learned layers, and then the same on larger batches.
  - {freeze: ['*calibration']}
  - step_share: 0.14
    freeze: ['*calibration']
    optimizer: {learning_rate: 0.0008, warmup: 20, clip: 4.0}
    loss: {earlier_layers: 0.0}
    data: {batch: 16, entries: 110000, draws: 4}
