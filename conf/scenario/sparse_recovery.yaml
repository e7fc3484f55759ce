# The real benchmark of Borgerding, Schniter and Rangan (2017): each of 500 entries is N(0, 1) with probability 0.1.
defaults: [large, _self_]
name: sparse_recovery
devices: 500
active: 50
independent_activity: true
sequences: 1
length: 250
antennas: 1
snr_db: 40
channel: rayleigh
codebook: gaussian
real: true
