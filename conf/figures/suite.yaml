# `auto`, told nothing and at its own threshold, against every baseline at a threshold tuned on validation frames.
baselines: [stf_released, stf_paper, ae_released, ae_paper, benchmark1, gmmv_amp, somp, section_amp, covariance_ml, cl_mp, mmv_amp]
fewer_baselines: [covariance_ml, cl_mp, mmv_amp]  # on a link with a `front`,
share: 0.25                                    # which is costly, and so gets this share of the frames
# A scenario and its changes. `told` adds a second `auto` with those options. `front` adds a second entry of each baseline
# with those, and of `auto` with any that it does not have by itself.
# No shipped checkpoint was trained on the kinds marked †.
links:
  large: {scenario: large, length: 14}
  small: {scenario: small, length: 15}
  Rayleigh: {scenario: large, length: 14, channel: rayleigh}
  Rayleigh, M=8: {scenario: large, length: 20, antennas: 8, channel: rayleigh}
  one antenna: {scenario: large, length: 40, antennas: 1, sequences: 1, snr_db: 20, channel: rayleigh}
  planar 4×8: {scenario: large, length: 14, array_rows: 4}
  cell-free: {scenario: cell_free, told: {array: distributed}}
  line of sight: {scenario: large, length: 10, rician_factor_db: 10}
  correlated antennas: {scenario: large, length: 14, channel: rayleigh, antenna_correlation: 0.9}
  ±15 dB of power: {scenario: large, length: 14, snr_db: 20, power_spread_db: 15}
  K_a=40, L=30: {scenario: large, active: 40}
  independent subcarriers: {scenario: small, length: 19, snr_db: 3, independent_subcarriers: true}
  carrier offsets: {scenario: large, length: 14, antennas: 16, snr_db: 10, channel: rayleigh, carrier_offset: 0.2}
  mobile: {scenario: mobile}
  overloaded †: {scenario: large, devices: 250, active: 50, length: 40, antennas: 16, snr_db: 30, codebook: gaussian, channel: dft_bins}
  phase errors: {scenario: large, length: 14, phase_error_deg: 180}
  2-bit converters: {scenario: large, length: 14, snr_db: 15, adc_bits: 2}
  CDL-C †: {scenario: cdl, length: 12, snr_db: 3}
  UMa †: {scenario: uma, length: 14}
  # A real receiver.
  one device 40 dB louder: {scenario: large, snr_db: 10, channel: rayleigh, impairments: [{_target_: LoudDevices}], front: {interference: true}}
  K_a=10, L=8, M=128: {scenario: large, length: 8, sequences: 1, antennas: 128, snr_db: 0, codebook: gaussian, channel: rayleigh, front: {}}
  DC †: {scenario: large, length: 20, impairments: [{_target_: DcOffset}], front: {interference: true, adapt: true}}
  tone †: {scenario: large, length: 20, impairments: [{_target_: Tone}], front: {interference: true}}
  bursts †: {scenario: large, length: 20, impairments: [{_target_: Bursts}], front: {interference: true}}
  jammer †: {scenario: large, length: 20, impairments: [{_target_: Jammer}], front: {interference: true}}
  noisy antenna †: {scenario: large, length: 20, impairments: [{_target_: NoisyAntennas}], front: {adapt: true}}
  antenna gains †: &rayleigh {scenario: large, length: 20, antennas: 16, channel: rayleigh, impairments: [{_target_: AntennaGains}], front: {adapt: true}}
  coloured noise †: {<<: *rayleigh, impairments: [{_target_: ColouredNoise}]}
  I/Q imbalance †: {<<: *rayleigh, impairments: [{_target_: IqImbalance, gain_db: 4, phase_deg: 25}]}
  neighbouring cells †: {<<: *rayleigh, impairments: [{_target_: Neighbours}], front: {interference: true}}
  clipping †: {<<: *rayleigh, impairments: [{_target_: Clipping}]}
  phase noise †: {<<: *rayleigh, impairments: [{_target_: PhaseNoise}]}
  # Asynchronous devices. Every detector searches the whole delays of a guard.
  offsets to ±0.5: {<<: *rayleigh, impairments: [], length: 14, snr_db: 10, carrier_offset: 0.5, front: {max_offset: 0.5}}
  fractional delays †: {<<: *rayleigh, impairments: [], length: 30, snr_db: 0, guard: 3, fractional_delays: true, front: {fractional_delays: true}}
  delays and offsets †: {<<: *rayleigh, impairments: [], guard: 3, carrier_offset: 0.5, front: {max_offset: 0.5}}
  asynchronous †: {scenario: asynchronous, front: {}}
