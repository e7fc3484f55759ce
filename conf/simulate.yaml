# unfold simulate scenario=small frames=1000 seed=1 output=frames.npz
defaults: [common, _self_, scenario: small, override hydra/job_logging: none, override hydra/hydra_logging: none]

output: frames.npz     # .npz, .mat or .h5
frames: 100            # all on one codebook
seed: 0
split: test            # or train or validation: separate random streams, whatever the seed
signal: true           # store the true X, the largest array, which only NMSE needs
