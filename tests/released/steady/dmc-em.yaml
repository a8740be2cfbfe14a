# The default method (Wels 2011), with the prior network as its discriminative prior.
name: dmc-em
prior_network: {type: prior_network}
lesions: {type: lesion_detector}
strong_bias: 1.7
initial_fit:
  likelihood: {unmixing: 1.0}
  bias: {stiffness_mm: 15}
method:
  type: em
  prior: {type: fractions}
  local_weight: {type: learned_weight}
  likelihood: {type: mixels, mixed_odds: 1.5}
  spatial: {type: mean_field, beta: 1.1, edge_width: 8.0, iterations: 1}
  bias: {type: cosine, stiffness_mm: 15}
  prior_floor: 0.002
  iterations: 5
