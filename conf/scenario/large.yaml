# A fixed-wing UAV with 32 antennas: the paper's figure 8.
defaults: [small, _self_]
name: large
length: 30
antennas: 32
subframes: 1
subcarriers: 1
snr_db: 5
