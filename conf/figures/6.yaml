scenario: small
settings: {}
grid: {length: [15, 25, 35, 55, 75, 95, 115]}
detectors: [stf_released, gmmv_amp, somp, section_amp]
