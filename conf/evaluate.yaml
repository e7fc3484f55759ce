# unfold evaluate detectors=[stf_released,stf_structured] sweep=length values=[15,25,35]
# unfold evaluate detectors=[ae_released,ae_structured] input=labelled.mat
defaults: [common, file, _self_, scenario: small, override hydra/job_logging: none, override hydra/hydra_logging: none]

# Names, checkpoint files, or mappings such as {name: stf_paper, damping: 0.5, label: slow, tune: true},
# {name: stf_structured, false_alarm: 1e-4} or {_target_: my_module.MyDetector}. Ratios are to the first.
# Side information: {name: auto, top: 50, gains: true, array: distributed}. The tables mark whoever was told any.
# Any entry can take max_offset, fractional_delays and interference; and `adapt: true`, on the validation frames.
detectors: [stf_released, stf_unfolded, stf_structured]
sweep: null            # any scenario key
values: null
points: null           # in place of a sweep, a list of changes to the scenario: [{length: 15}, {antennas: 4}]
input: null            # labelled frames, in place of the simulator; scored whole
validation_input: null # other labelled frames, for detectors whose threshold is tuned
output: null           # a folder; by default results/evaluate-HASH, from the settings. The same command resumes.
errors: 200            # a point stops when every detector has made this many activity errors; null for never
frames: null           # or at this many frames; by default 2048, or the whole input
min_frames: 256
frames_per_codebook: 32
validation_frames: 256 # per point, for tuned thresholds
seed: 0
mode: fast             # or exact
by_layer: false        # a row for each detector and layer, and a plot against the layers
floors: true           # draw the genie floors
device: cpu
workers: null          # processes; by default one per core
batch: 1               # codebooks per task of a worker
shards: 1              # split the run into this many jobs,
shard: 0               # of which this is one;
merge: false           # then join them
