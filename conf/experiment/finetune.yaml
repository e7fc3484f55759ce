# @package _global_
# Adapt a shipped structured detector to one scenario and the lengths and SNRs around it, or to a labelled file.
defaults: [override /detector: stf_structured]
checkpoint: shipped
trainer: {max_steps: 200}
data: {batch: 16, mix: [{length: {scale: [0.85, 1.4]}, snr_db: {shift: [-4, 4]}}]}
optimizer: {learning_rate: 0.001, warmup: 10, clip: 8.0}
loss: {activity: 1.0, index: 0.5, earlier_layers: 0.3, balance: true}
validation: {batches: 32}
