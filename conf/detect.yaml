# unfold detect detector=stf_released input=frames.npz output=result.npz
# unfold detect detector=auto detector.array=distributed input=frames.mat names.gains=beta
# unfold detect detector=auto detector.max_offset=0.5 detector.fractional_delays=true guard=3 input=frames.npz
defaults: [common, file, _self_, detector: stf_released, override hydra/job_logging: none, override hydra/hydra_logging: none]

input: ???             # .npz, MATLAB (v5 to v7.3) or HDF5
output: result.npz     # .npz, .mat, .h5 or .csv
mode: null             # exact (complex128, the default for analytic detectors) or fast (float32)
checkpoint: null       # a file, or untrained; by default a learned detector's shipped one
estimate: true         # store the estimate of X, the largest array
output_index_base: 0   # 1 for MATLAB's way of counting
false_alarm: null      # set the threshold for this false-alarm rate
validation_input: null # other, labelled frames, on which the threshold is set
top: null              # or declare the N best devices of each frame active
device: cpu
threads: null          # PyTorch threads; by default all cores
