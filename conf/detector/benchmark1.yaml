# The paper's benchmark 1: AE-JABID without angular clusters.
defaults: [ae_released, _self_]
name: benchmark1
neighbour_weights: null
