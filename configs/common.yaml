# What every method and every training recipe starts from.
registration: {type: registration, nonrigid: false}
initial_fit:
  type: em
  likelihood: {type: mixels}
  bias: {type: cosine}
  iterations: 8
  sample_mm: 4.0
partial_volume: {type: two_tissues}
