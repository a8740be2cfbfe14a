# What every method and every training recipe starts from.
prior_network: {type: prior_network, widths: [32, 32, 64, 112], pathology: true}
pathology: {type: pathology_finder}
lesions: {type: lesion_detector}
registration: {type: registration, nonrigid: false}
initial_fit:
  type: em
  likelihood: {type: mixels}
  bias: {type: cosine}
  iterations: 8
  sample_mm: 4.0
partial_volume: {type: two_tissues}
