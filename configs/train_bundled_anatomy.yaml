# The parts that need the first model's brain extractor: the structure network, the MNI template and
# the lesion detector. Copy the three files that this writes into brainseg_torch/bundled/.
bundled:
  anatomy:
    synthetic_steps: 2400
    real_steps: 3200
    lesion_steps: 1200
