# Two CPU processes, each with its own batches.
defaults: [cpu, _self_]
devices: 2
strategy: ddp
