# For --config: the first bundled model, for a study that began with it. Its results do not change.
name: dmc-em
structure_network:
  type: structure_network
  log_odds: {outer_csf: 0.2, thalamus: 1.0, pallidum: 0.8, putamen: -0.2, hippocampus: -0.4, amygdala: -0.85}
strong_bias: 1.7
initial_fit:
  likelihood: {unmixing: 1.0}
  bias: {stiffness_mm: 15}
method:
  type: em
  prior: {type: tuned_tissue_prior}
  likelihood: {type: mixels, mixed_odds: 1.5, unmixing: 1.0}
  spatial: {type: mean_field, beta: 1.1, edge_width: 8.0, iterations: 1}
  bias: {type: cosine, stiffness_mm: 15}
  prior_contrast: 2.1
  prior_floor: 0.002
  max_prior_weight: 2.0
  pale_weight: 1.1
  nuclei_weight: 6.0
  iterations: 5
