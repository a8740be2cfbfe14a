# Adapts the bundled lesion detector to a lab's own masks.
lesions:
  synthetic_fraction: 0.15  # Of the slices, those that get further, painted lesions.
training:
  network_steps: 600
  learning_rate: 0.005
