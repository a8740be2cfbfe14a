# For --config: dmc-em with the boosting trees of Wels 2011 as its prior. The settings under `prior`
# describe the bundled trees, and cannot be changed without training.
method:
  prior:
    type: trees
    resolution_mm: 2.0
    features:
      type: boxes
      maps: [intensity, gradient, atlas, position, tissue_prior, posterior]
      haar_mm: [4, 14]
    trees: {type: boosting_tree, depth: 4, stumps: 4, feature_fraction: 1.0}
  prior_contrast: 3.2
  prior_floor: 0.01
  max_prior_weight: 1.25
  pale_weight: 0.0
