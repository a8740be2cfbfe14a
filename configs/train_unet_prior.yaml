# A MONAI U-Net as the prior of DMC-EM. The network is trained first, then EM's class weights.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: unet-em
  method:
    type: em
    unlabelled: true
    prior: {type: unet, widths: [16, 24, 32]}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field, beta: 1.2, edge_width: 8.0}
    bias: {type: cosine}
    weights: {type: per_class}
    prior_floor: 0.0001
    iterations: 3
training:
  network_steps: 400
