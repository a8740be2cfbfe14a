# A MONAI U-Net as the prior of DMC-EM. It is trained alone, and then tuned together with EM.
classes: {csf: 1, gm: 2, wm: 3}
model:
  name: unet-em
  method:
    type: em
    unlabelled: true
    prior: {type: unet, widths: [16, 24, 32]}
    likelihood: {type: gaussian, logarithmic: false}
    spatial: {type: mean_field}
    bias: {type: cosine}
    prior_floor: 0.0001
    prior_weight: 2.0
    iterations: 3
training:
  network_steps: 400
  fine_tune_steps: 40
  patch_mm: 48
