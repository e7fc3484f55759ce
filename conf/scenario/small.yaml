# A rotary-wing UAV with two antennas: the paper's figure 6. The other scenarios start from this one.
name: small
devices: 100           # K
active: 10             # K_a
active_min: null       # if set, K_a is uniform from here to `active`, afresh in each frame
sequences: 2           # I per device, a power of two; with 1 there are no bits
length: 25             # L
antennas: 2            # M
subframes: 2           # J
subcarriers: 8         # Ñ; under spreading, the number of blocks of `spread` subcarriers
snr_db: 15             # mean received signal power per entry of Y over σ²
noise_var: null        # σ², in place of snr_db
link: null             # each device's SNR, in place of snr_db: {height_m: 100, distance_m: 500, power_dbm: 14, environment: paper}
noise_error_db: 0      # detectors are told a σ² that is wrong by this much
power_spread_db: 0     # received powers are uniform in dB within ± this, with a mean of one
channel: uniform       # uniform, steep, uav, rayleigh, cell_free, dft_bins, cdl_a to cdl_e, uma, rma, file or {_target_: ...}
channel_file: null     # for channel=file: H, samples × subcarriers × antennas
paths_min: 8
paths_max: 14
angle_spread_deg: 10   # full width, around a centre that is uniform in ±90°
delay_spread_s: 3.0e-7 # RMS, for the CDL channels
fft_size: 512
cyclic_prefix: 32      # in samples; also the largest delay
bandwidth_hz: 1.0e+7
carrier_hz: 1.0e+9
spread: 1              # L_F, the subcarriers that one sequence spreads over
speed_kmh: 0           # the largest radial speed; for channel=uav, the UAV's speed
codebook: qpsk         # qpsk, gaussian, zadoff_chu, dft, designed or file
codebook_file: null    # for codebook=file: Phi, length × (devices·sequences)
known_gains: false     # the frames carry every device's large-scale gain, for the detectors that can use it
independent_subcarriers: false  # fading is drawn afresh on each subcarrier
rician_factor_db: null # the power of a line of sight over that of the scattering
antenna_correlation: 0 # of neighbouring antennas under channel=rayleigh, falling geometrically with distance
array_rows: 1          # more than 1 makes the array planar, with its antennas numbered row after row
phase_error_deg: 0     # each antenna has a fixed phase error, uniform within ± this
sites: 16              # for channel=cell_free; they share the antennas equally
layout_seed: 0         # places the sites, and draws the static impairments
carrier_offset: 0      # each device turns by up to ± this many cycles over L samples
adc_bits: null         # quantise Y's real and imaginary parts; detectors are not told
guard: 0               # D: each device starts up to this many samples late, and Y has L + D rows
fractional_delays: false  # delays are not whole samples
impairments: []        # parts of unfold.link, or your own: [{_target_: Tone, power_db: 0}, {_target_: my_module.Mine}]
real: false            # Φ, X and the noise are real
independent_activity: false  # each device is active by itself, with probability active/devices
channel_variable: null # in channel_file; H by default, or two names for the real and imaginary parts
channel_axes: null     # its axes, as in [samples,_,antennas,subcarriers,iq]; see docs/own-link.md
power_control: false   # scale each of its samples to unit power
