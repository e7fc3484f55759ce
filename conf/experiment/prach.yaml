# @package _global_
# Remakes the shipped PRACH network, from untrained weights.
defaults: [override /detector: custom]
threads: 1
detector: {_target_: unfold.prach.Network}
source: {_target_: unfold.prach.training.draw}
trainer: {max_steps: 4000}
optimizer: {learning_rate: 0.01, warmup: 30, clip: 1.0}
loss: {activity: 1.0, earlier_layers: 0.3, balance: true}
validation: {every: 500, batches: 96}
