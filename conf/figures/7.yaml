scenario: small
settings: {sequences: 4, length: 40}
grid: {snr_db: [0, 5, 10, 15, 20, 25]}
detectors: [stf_released, gmmv_amp, somp, section_amp]
