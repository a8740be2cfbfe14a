# Bricq 2008.
name: hmc
registration: {nonrigid: true}
method:
  type: hmc
  prior: {type: atlas, floor: 0.02}
  likelihood: {type: mixels, mixed_odds: 1.5}
  bias: {type: polynomial, degree: 4}
  iterations: 4
