# Wels 2011: EM under a probabilistic boosting tree per tissue, on Haar-like features and the atlas.
# The settings under `prior` describe the bundled trees, and only training changes them.
name: boosting-em
registration: {nonrigid: true}
initial_fit:
  likelihood: {unmixing: 1.0}
  bias: {stiffness_mm: 15}
method:
  type: em
  prior:
    type: trees
    resolution_mm: 2.0
    features:
      type: boxes
      maps: [intensity, gradient, atlas, position]
      haar_mm: [2, 4, 8, 15]
      stars: {intensity: [[4, 0], [8, 0], [15, 0]]}
    trees: {type: boosting_tree, depth: 8, stumps: 6, feature_fraction: 0.5}
  likelihood: {type: mixels, mixed_odds: 1.5}
  spatial: {type: mean_field, beta: 1.2, edge_width: 8.0, iterations: 1}
  bias: {type: cosine, stiffness_mm: 15}
  prior_weight: 0.7
  prior_floor: 0.002
  iterations: 5
