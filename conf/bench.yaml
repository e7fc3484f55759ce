# unfold bench
# unfold bench 'cases=[{scenario: small, devices: 1000, detectors: [stf_structured]}]' plain=false
defaults: [common, _self_, override hydra/job_logging: none, override hydra/hydra_logging: none]

cases:                 # a scenario, any changes to it, and the detectors to time in fast mode
  - {scenario: small, detectors: [stf_released, stf_paper, stf_unfolded, stf_structured]}
  - scenario: large
    detectors: [ae_released, ae_paper, ae_unfolded, ae_structured, benchmark1, gmmv_amp, somp, section_amp, covariance_ml]
  - {scenario: rayleigh, detectors: [auto, covariance_ml, cl_mp, mmv_amp]}
  - {scenario: sparse_recovery, detectors: [lista, alista, lamp, lvamp]}
threads: [1, 2]
frames: 64             # the same ones for every detector and for the plain loop
repeats: 3             # the median is reported
plain: true            # time the plain complex128 loop: of AE-JABID from 8 antennas up, else of STF-JABID
output: results/bench.csv
