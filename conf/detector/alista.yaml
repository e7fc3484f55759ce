# ALISTA (Liu, Chen, Wang and Yin, 2019): W comes from Φ, and only step sizes and thresholds are learned.
_target_: unfold.detectors.classic.networks.Alista
name: alista
layers: 10
tied: false                # all layers share the step size
shrinkage: soft            # or bernoulli_gaussian
decay: 0.5                 # of the untrained thresholds' power from layer to layer, down to the noise
threshold: 0.5             # `evaluate` tunes it
