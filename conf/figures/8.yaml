scenario: large
settings: {}
grid: {length: [10, 14, 20, 25, 30, 40]}
detectors: [ae_released, gmmv_amp, somp, section_amp, benchmark1]
