# LVAMP (Borgerding, Schniter and Rangan, 2017). Untrained, it is VAMP.
_target_: unfold.detectors.classic.networks.Lvamp
name: lvamp
layers: 10
tied: false                # all layers share the step's noise level
shrinkage: bernoulli_gaussian  # or soft
threshold: 0.5             # `evaluate` tunes it
