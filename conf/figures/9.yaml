scenario: large
settings: {}
grid: {antennas: [8, 16, 32, 64, 128]}
detectors: [ae_released, gmmv_amp, somp, section_amp, benchmark1]
