# EM under the mean of a small U-Net and of gradient-boosted trees, which make different mistakes.
# The trees have two stages, and the second also reads the first one's probabilities.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: best
  registration: {nonrigid: true}
  initial_fit: {bias: {stiffness_mm: 30}}
  method:
    type: em
    unlabelled: true
    prior:
      type: average
      first:
        type: trees
        resolution_mm: 1.0
        previous:
          type: trees
          resolution_mm: 1.0
          features:
            type: boxes
            maps: [intensity, gradient, atlas, position, tissue_prior, likelihood]
            stars:
              intensity: [[0, 1], [0, 2], [3, 3], [6, 6], [13, 10], [27, 0]]
              likelihood: [[3, 0], [7, 0], [17, 0]]
              tissue_prior: [[9, 0]]
          trees: {type: gradient_trees, trees: 96, depth: 8, learning_rate: 0.2, sure_margin: 4}
        features:
          type: boxes
          maps: [intensity, gradient, atlas, position, tissue_prior, previous]
          stars:
            intensity: [[0, 1], [2, 0], [3, 0], [7, 0]]
            previous: [[2, 1.5], [5, 4], [11, 9]]
        trees: {type: gradient_trees, trees: 128, depth: 8, learning_rate: 0.15, sure_margin: 2}
      second: {type: residual_unet}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field, beta: 1.2, edge_width: 8.0}
    bias: {type: cosine}
    weights: {type: per_class}
    prior_floor: 0.0001
    iterations: 3
training:
  mirror: true
  voxels: 2500000
  network_steps: 1600
