# The benchmark of Marata, Ollila and Alves (arXiv:2405.02741, figure 2): gains of −15 to 0 dB at unit noise.
defaults: [large, _self_]
name: rayleigh
devices: 1000
active: 50
sequences: 1
length: 64
antennas: 20
channel: rayleigh
power_spread_db: 7.5
noise_var: 0.0557
