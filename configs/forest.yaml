# Yi 2009. The settings under `prior` describe the bundled forest, and only training changes them.
name: forest
initial_fit:
  likelihood: {type: histogram}
  bias: {type: polynomial, degree: 3}
method:
  type: classifier
  prior:
    type: trees
    resolution_mm: 1.0
    features:
      type: boxes
      maps: [intensity, gradient, atlas, likelihood, posterior]
      stars: {intensity: [[2, 0], [3, 0]], likelihood: [[2, 0], [3, 0]]}
      random_boxes: 100
      random_sizes_mm: {intensity: [0, 3, 9, 20], gradient: [3], likelihood: [3], posterior: [5]}
      reach_mm: 10
    trees: {type: forest, trees: 6, depth: 10, feature_fraction: 0.3}
