# Devices that start up to three samples late, after the link of Wang, Liu and Liu's covariance method.
defaults: [large, _self_]
name: asynchronous
devices: 200
active: 90
sequences: 1
length: 100
guard: 3
antennas: 10
snr_db: 13.5
channel: rayleigh
codebook: gaussian
