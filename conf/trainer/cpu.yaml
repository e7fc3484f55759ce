# Arguments of Lightning's Trainer. Add others as in +trainer.num_nodes=2.
max_steps: 200
accelerator: cpu
devices: 1
strategy: auto
enable_progress_bar: true
