# A small U-Net is the discriminative model that constrains EM. Training decides how far the
# likelihood and the neighbours may overrule it.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: dmc-em
  registration: {nonrigid: true}
  initial_fit: {bias: {stiffness_mm: 30}}
  method:
    type: em
    unlabelled: true
    prior: {type: residual_unet}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field, beta: 1.2, edge_width: 8.0}
    bias: {type: cosine}
    weights: {type: per_class}
    prior_floor: 0.0001
    iterations: 3
training:
  mirror: true
  network_steps: 950
