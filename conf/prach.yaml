# unfold prach simulate=demo.sigmf-meta
# unfold prach input=demo.sigmf-meta output=found.csv picture=profiles.png
# unfold prach input=rx.sigmf-meta format=B4 spacing=30e3 root_index=0 zero_correlation_zone=14 frequency=-4.11e6 start=0
defaults: [common, _self_, override hydra/job_logging: none, override hydra/hydra_logging: none]

input: null                  # SigMF; .npz, MATLAB or HDF5; or raw interleaved I/Q
datatype: null               # of raw samples, as SigMF names it: cf32_le, ci16_le, cu8, ...
antennas: null               # interleaved in raw samples, 1 by default; or to simulate, 2 by default
variable: null               # that holds the samples; by default `samples`, or the only complex array

# Any of these that you leave out is taken from the file.
format: null                 # 0, 1, 2, A1, A2, A3, B1, B2, B3, B4, C0 or C2
spacing: null                # of the subcarriers, in Hz; formats 0 to 2 need none
root_index: null             # prach-RootSequenceIndex
zero_correlation_zone: null  # zeroCorrelationZoneConfig
sample_rate: null            # Hz
frequency: null              # of the lowest subcarrier, in Hz from the recording's centre
start: null                  # of the first occasion's cyclic prefix, in seconds; 0 by default
period: null                 # between occasions, in seconds; without it there is one
restricted_set: unrestricted # no other is supported

method: unfolded             # or greedy, or correlator
checkpoint: null             # your own weights, from `unfold train experiment=prach`
false_alarm: 1.0e-3          # the probability of any preamble in an occasion of noise alone
dynamic_range_db: 35         # nothing further below an occasion's strongest preamble is reported
output: null                 # a .csv file of the preambles
annotations: null            # a .sigmf-meta file: the recording's metadata, with an annotation for each preamble
picture: null                # a .png, .pdf or .svg file of the first delay profiles

simulate: null               # write a simulated recording to this .sigmf-meta file, in place of detecting
occasions: 4
seed: 0
traffic:
  devices: 3                 # in each occasion
  snr_db: [-8, 2]            # on one subcarrier, antenna and repeat: a number, or a range
  channel: tdlc300           # awgn, tdla30, tdlb100 or tdlc300
  doppler: 100               # Hz
  offset: [-400, 400]        # Hz
  delay: null                # seconds; by default up to 8 microseconds
example:                     # what is simulated where the keys above leave it open
  {format: B4, spacing: 30000, root_index: 0, zero_correlation_zone: 14, sample_rate: 30720000, frequency: -4110000, period: 0.01}
