# unfold reproduce
# unfold reproduce figure=6 preset=full extra=[stf_structured,covariance_ml] output=results/mine
defaults: [common, _self_, override hydra/job_logging: none, override hydra/hydra_logging: none]

figure: all            # 6 to 11, table1, benchmark (figure 2 of arXiv:2405.02741) or a list of them; or lista, offsets, prach or suite
preset: quick
extra: []              # more detectors, written as for `unfold evaluate`
output: null           # a folder; by default results/paper-PRESET. The same command resumes.
links: null            # for the suite: only those whose titles hold one of these words
steps: null            # for lista: of training, in place of its own
presets:
  quick: {frames: 512, errors: 200, min_frames: 192, frames_per_codebook: 16, validation_frames: 128}
  full: {frames: 100000, errors: 1000, min_frames: 2048, frames_per_codebook: 32, validation_frames: 2048}
frames: null           # these five take the place of the preset's; `unfold evaluate --help` explains them
errors: null
min_frames: null
frames_per_codebook: null
validation_frames: null
seed: 0
mode: fast
device: cpu
workers: null
