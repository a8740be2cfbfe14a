# Yi 2009: a random forest on offset boxes over five maps.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: forest
  initial_fit:
    likelihood: {type: histogram}
    bias: {type: polynomial, degree: 3}
  method:
    type: classifier
    unlabelled: true
    prior:
      type: trees
      resolution_mm: 1.0
      features:
        type: boxes
        maps: [intensity, gradient, atlas, likelihood, posterior]
        stars: {intensity: [[3, 0]], likelihood: [[3, 0]], posterior: [[3, 0], [9, 0]]}
        random_boxes: 120
        random_sizes_mm: {intensity: [0, 3, 9, 20], gradient: [3], atlas: [3], likelihood: [3], posterior: [3, 9]}
        reach_mm: 10
      trees: {type: forest, trees: 10, depth: 13, feature_fraction: 0.35}
training:
  voxels: 1000000
