# Hydra leaves no folders or logs of its own, except a sweep's bookkeeping.
hydra:
  run: {dir: .}
  output_subdir: null
  job: {chdir: false}
