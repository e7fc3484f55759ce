# unfold evaluate -m hydra/launcher=slurm hydra.launcher.partition=NAME shards=8 'shard=range(8)' output=results/long
defaults: [submitit_slurm, _self_]
timeout_min: 240
cpus_per_task: 4
mem_gb: 8
array_parallelism: 64
max_num_timeout: 3     # a job that runs out of time is queued again, and resumes
