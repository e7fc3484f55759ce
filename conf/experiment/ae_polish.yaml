# @package _global_
# Fine-tune ae_structured's learned layers on larger batches of the clustered channels.
defaults: [override /scenario: large, override /detector: ae_structured]
threads: 1
checkpoint: shipped
trainer: {max_steps: 560}
optimizer: {learning_rate: 0.0015, warmup: 20, clip: 4.0}
loss: {nmse: 3.0, activity: 1.0, index: 0.1, earlier_layers: 0.0, balance: true}
validation: {every: 560, batches: 96}
data:
  batch: 16
  entries: 110000
  draws: 4
  mix:
    - {weight: 6, length: {log: [24, 38]}, snr_db: {uniform: [2, 6]}}
    - {weight: 2, length: 32, snr_db: {uniform: [8, 12]}, spread: [2, 4, 4, 4, 8], speed_kmh: [60, 180, 180]}
    - {weight: 1.2, length: {log: [11, 20]}, snr_db: {uniform: [3, 7]}, rician_factor_db: [null, null, null, 10]}
    - {weight: 1.3, length: {log: [12, 30]}, snr_db: {uniform: [10, 25]}, power_spread_db: [10, 15, 15, 20], known_gains: [false, false, false, true]}
    - {weight: 0.7, length: {log: [12, 30]}, array_rows: [1, 4, 4], angle_spread_deg: [10, 10, 30, 60], antennas: [16, 32, 32]}
    - {weight: 0.4, length: {log: [12, 24]}, channel: rayleigh, antenna_correlation: [0.8, 0.9, 0.95]}
    - {weight: 0.8, length: {log: [12, 40]}, load: {log: [0.15, 1.5]}, snr_db: {uniform: [0, 25]}, sequences: [1, 2, 4], antennas: [4, 8, 16, 32, 64], noise_error_db: [0, 0, -3, 3, -8]}
    - {weight: 0.4, length: {log: [12, 20]}, snr_db: {uniform: [-1, 6]}, subcarriers: [2, 4, 8]}
