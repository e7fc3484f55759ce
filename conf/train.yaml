# unfold train detector=stf_unfolded trainer.max_steps=200
# unfold train experiment=ae_structured                     remakes a shipped checkpoint
# unfold train experiment=finetune detector=ae_structured input=labelled.mat
# A key that is `auto` gets the value that suits the detector, from conf/recipe/.
defaults: [common, file, _self_, scenario: small, detector: stf_unfolded, trainer: cpu, experiment: null, override hydra/job_logging: none, override hydra/hydra_logging: none]

output: null           # a folder; by default runs/DETECTOR-HASH, from the settings. The same command resumes.
seed: 0
checkpoint: untrained  # the weights to start from: untrained, shipped, shipped_v1 to shipped_v4 or a file, even a shallower one
upgrade: false         # give an older checkpoint today's options; the weights that they add start neutral
input: null            # labelled frames, in place of the simulator; a fifth is for validation, and a tenth for the verdict
source: null           # or your own function from a NumPy generator to labelled Frames: {_target_: my_module.draw}
learn_codebook: null   # unit_modulus or unit_norm: learn Φ too, from the scenario's own, and write codebook.npz
threads: null          # PyTorch threads; by default all cores
freeze: []             # parts or parameters that stay as they are: [layer.step, '*.threshold']
layerwise: false       # start with one layer, and add the others one by one over three quarters of the steps
cure: true             # a detector with `interference` mitigates it in the frames that it trains on; false saves that time
stages: null           # changes to these settings, each trained in turn: [{steps: 100, layerwise: true}, {step_share: 0.5}]
scheduler: null        # your own, stepped at each step: {_target_: torch.optim.lr_scheduler.StepLR, step_size: 50}
evolution: auto        # null for backpropagation; or evolution strategies on the last layer's loss: {pairs: 4, scale: 0.1}
callbacks: []          # Lightning's: [{_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: validation/score}]
loggers: []            # besides TensorBoard's: [{_target_: lightning.pytorch.loggers.CSVLogger, save_dir: csv}]
data:
  workers: null        # processes that simulate ahead; by default none on a CPU, and two on a GPU
  batch: 24            # frames per batch, on one fresh codebook
  entries: null        # if set, batches of larger frames shrink to about this many entries of X
  shuffle: true        # labelled frames; with false, batches are runs of frames, and the last fifth validates
  draws: 1             # batches per step, each with its own settings
  mix: []              # each batch varies the scenario by one entry: [{weight: 1, length: {log: [14, 40]}, snr_db: {shift: [-4, 4]}}]
optimizer:             # Adam on a cosine; or your own, as in +optimizer._target_=torch.optim.SGD +optimizer.momentum=0.9
  learning_rate: auto
  codebook_rate: 0.02  # the learning rate of Φ
  warmup: 5            # steps
  clip: 1.0            # on the gradient's norm
loss:                  # or your own function of (frames, trace), as in +loss._target_=my_module.my_loss
  nmse: auto           # weight of ln NMSE
  soft_errors: auto    # of the logarithm of a smooth count of the activity errors
  activity: auto       # of the activity's cross-entropy
  index: 2.0           # of the index's, for detectors that model it
  earlier_layers: 0.1  # of the mean loss of the layers before the last
  balance: false       # divide each cross-entropy by the detector's own entropy on the batch
validation:
  every: 50            # steps between validations, which are also the points a run resumes from
  batches: auto        # to select the weights and fit the threshold; as many others serve the verdict
  reference: null      # the analytic detector in TensorBoard and in the verdict; by default the one that the detector's class names
