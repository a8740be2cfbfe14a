# Fine-tunes a copy of the bundled network on a lab's labels. It takes any classes and channels.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: fine-tuned
  initial_fit: {bias: {stiffness_mm: 30}}
  method:
    type: em
    unlabelled: true
    prior: {type: fine_tuned}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field, beta: 1.2, edge_width: 8.0}
    bias: {type: cosine}
    weights: {type: per_class}
    prior_floor: 0.0001
    iterations: 3
  partial_volume: {type: expected_fractions}
training:
  mirror: true
  learning_rate: 0.008
  patch_mm: 48
  class_weight_steps: 0  # The labels are the network's, and EM gives the bias field.
