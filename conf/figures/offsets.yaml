# Errors against the range of carrier offsets, and against the guard, on Rayleigh channels.
scenario: large
settings: {channel: rayleigh, length: 20, antennas: 16}
carrier_offset: [0, 0.25, 0.5, 1, 2]
guard: [0, 1, 3, 6]
detectors: [auto, covariance_ml]
