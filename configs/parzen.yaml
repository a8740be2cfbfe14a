# Awate 2006.
name: parzen
registration: {nonrigid: true}
first_pass:
  bias: {stiffness_mm: 25}
method:
  type: parzen
  prior: {type: atlas}
