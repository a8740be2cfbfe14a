# Awate 2006.
name: parzen
registration: {nonrigid: true}
initial_fit:
  bias: {stiffness_mm: 25}
method:
  type: parzen
  prior: {type: atlas}
