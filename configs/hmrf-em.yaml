# DMC-EM's loop with the atlas in place of a learned prior. `prior: none` drops the atlas too.
name: hmrf-em
method:
  type: em
  prior: {type: atlas}
  likelihood: {type: mixels}
  spatial: {type: mean_field}
  bias: {type: cosine}
  prior_weight: 0.5
