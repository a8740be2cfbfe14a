# Adapts the bundled lesion detector to a lab's own masks.
lesions:
  synthetic_fraction: 0.15  # The fraction of slices to which synthetic lesions are added.
training:
  network_steps: 600
  learning_rate: 0.005
