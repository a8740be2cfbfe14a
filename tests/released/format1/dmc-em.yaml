# The default method (Wels 2011). The bundled model fixes the settings under `prior`.
name: dmc-em
method:
  type: em
  prior:
    type: trees
    resolution_mm: 2.0
    features:
      type: boxes
      maps: [intensity, gradient, atlas, position, sketch, posterior]
      haar_mm: [4, 14]
    trees: {type: boosting_tree, depth: 4, stumps: 4, feature_share: 1.0}
  likelihood: {type: mixels, mixed_odds: 1.5}
  spatial: {type: mean_field, beta: 0.65, edge_width: 8.0, iterations: 1}
  bias: {type: cosine}
  prior_contrast: 3.2
  iterations: 5
