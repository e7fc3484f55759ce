# How to read input files. Each value here takes the place of the file's own.
sequences: null        # I
antennas: null         # M
subframes: null        # J; 1 if it is given nowhere
guard: null            # D, where devices can start late and Y has L + D rows
noise_var: null        # σ²; estimated, with a notice, if it is given nowhere
frame_axis: auto       # first (F×L×C) or last (L×C×F), where the shapes do not settle it
index_base: null       # 1 if the truth's indices count from 1
rescale: true          # bring data in physical units to unit scale, and the estimates back
iq: null               # how a real Y holds I and Q: axis (of two), interleaved, side_by_side; or real, if it has no Q
iq_axis: null          # the axis that holds them, from 0, where the shape does not settle it
iq_phi: null           # the same choice for a real Phi; or blocks, for [Re -Im; Im Re]
names:                 # your own variable names, as in names.Y=data.rx
  Y: null
  Phi: null
  noise_var: null
  sequences: null
  antennas: null
  subframes: null
  guard: null
  active: null
  index: null
  X: null
  delay: null
  offset: null
  gains: null          # each device's large-scale gain, K or F×K; read only if it is named here
  Y_imag: null         # imaginary parts that are variables of their own
  Phi_imag: null
  X_imag: null
