# Moving devices, and sequences spread over time and frequency: the paper's figure 10.
defaults: [large, _self_]
name: mobile
length: 32
snr_db: 10
spread: 4
speed_kmh: 180
