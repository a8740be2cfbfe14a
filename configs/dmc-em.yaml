# The default method (Wels 2011), with the prior network as its discriminative prior.
name: dmc-em
temperature: 1.4  # Set on phantoms of 3% and 9% noise.
initial_fit:
  likelihood: {unmixing: 1.0}
  bias: {stiffness_mm: 8}  # Soft enough for a surface coil's field.
method:
  type: em
  prior: {type: fractions}
  local_weight: {type: learned_weight}
  # Half the learned weight shows more of real ageing, which no training pair holds.
  unmixing: {type: prior_unmixing, prior_weight: 0.5}
  likelihood: {type: mixels, mixed_odds: 1.5}
  spatial: {type: mean_field, beta: 1.1, edge_width: 8.0, iterations: 1}
  bias: {type: cosine, stiffness_mm: 15}
  prior_floor: 0.002
  iterations: 5
