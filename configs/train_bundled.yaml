# The forest, from the SynthSeg label maps and the default model; the MNI template; the demo's head.
# The forest's settings are in forest.yaml. Copy what this writes into brainseg_torch/bundled/.
bundled:
  heads: 24
  template_by: dmc-em-1  # Results in standard space depend on the template, so it stays as it is.
training:
  voxels: 600000
