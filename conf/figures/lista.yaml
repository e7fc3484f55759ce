# The benchmark of Borgerding, Schniter and Rangan (2017), on the scenario sparse_recovery.
layers: 6
steps: 300
training:
  data: {batch: 256}
  optimizer: {learning_rate: 0.03}
  validation: {every: 150, batches: 2}
trained:
  LISTA: {name: lista}
  LAMP: {name: lamp}
  ALISTA: {name: alista}
  LVAMP: {name: lvamp}
untrained:
  ISTA: {name: lista, whiten: false, decay: 0.0}
  AMP: {name: lamp, whiten: false, shrinkage: soft}
published:             # NMSE in dB of tied networks, each trained to that depth: the authors' code as run in github.com/ys7yoo/lamp
  LISTA: [-6.41, -11.51, -14.65, -17.42, -20.13, -22.27]
  LAMP: [-6.58, -12.15, -17.51, -23.02, -28.88, -34.37]
