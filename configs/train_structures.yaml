# A lab's own structures, on top of the bundled model. Every label above 0 is learned.
structures:
  names: {}  # Such as {17: Left-Hippocampus}. A label without one is called label_17.
  ignore: []  # Labels that count as background.
training:
  network_steps: 1500
