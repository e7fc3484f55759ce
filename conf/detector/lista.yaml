# LISTA (Gregor and LeCun, 2010). Untrained, it is ISTA with falling thresholds. Training ties it to one codebook.
_target_: unfold.detectors.classic.networks.Lista
name: lista
layers: 10
tied: true                 # all layers share B and S
shrinkage: soft            # or bernoulli_gaussian
whiten: true               # B starts from Φ's pseudo-inverse; false for Φᴴ
decay: 0.5                 # of the untrained thresholds' power from layer to layer, down to the noise
threshold: 0.5             # `evaluate` tunes it
