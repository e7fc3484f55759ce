# LAMP (Borgerding, Schniter and Rangan, 2017). Untrained, it is AMP. Training ties it to one codebook.
_target_: unfold.detectors.classic.networks.Lamp
name: lamp
layers: 10
tied: true                 # all layers share B
shrinkage: bernoulli_gaussian  # or soft
whiten: true               # B starts from Φ's pseudo-inverse; false for Φᴴ
threshold: 0.5             # `evaluate` tunes it
