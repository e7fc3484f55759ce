# unfold adapt input=frames.npz output=adapted.safetensors
# unfold detect detector=auto checkpoint=adapted.safetensors input=more.npz
defaults: [common, file, _self_, detector: auto, override hydra/job_logging: none, override hydra/hydra_logging: none]

input: ???             # frames of one receiver; any truth in them is not used
output: adapted.safetensors
checkpoint: null       # the detector's weights; by default its shipped ones
frames: 512            # at most this many are read, from all over the file
