# Awate 2006.
name: parzen
registration: {nonrigid: true}
first_pass:
  bias: {type: polynomial, degree: 4}
method:
  type: parzen
  prior: {type: atlas}
