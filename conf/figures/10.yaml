scenario: mobile
settings: {}
grid: {channel: [steep, uniform], speed_kmh: [0, 60, 120, 180], spread: [1, 2, 4, 8]}
detectors: [ae_released]
