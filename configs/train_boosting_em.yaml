# Wels 2011: a boosting tree per class, on Haar-like features and the cohort's atlas, constrains EM.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: boosting-em
  method:
    type: em
    unlabelled: true
    prior:
      type: trees
      resolution_mm: 1.5
      features:
        type: boxes
        maps: [intensity, gradient, atlas, position]
        haar_mm: [2, 4, 8, 15]
      trees: {type: boosting_tree, depth: 7, stumps: 6, feature_fraction: 0.5}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field, beta: 1.2, edge_width: 8.0}
    bias: {type: cosine}
    weights: {type: per_class}
    prior_floor: 0.0001
    iterations: 3
training:
  voxels: 500000
