# The first bundled model and the forest, from the SynthSeg label maps alone. Their trees are set in
# boosting_trees.yaml and forest.yaml. Copy the three files that this writes into
# brainseg_torch/bundled/, and then run train_bundled_anatomy.
bundled:
  localiser_steps: 2000
  tissue_network_steps: 5000
  heads: 30
training:
  voxels: 600000
