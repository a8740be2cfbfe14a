# The default model, dmc-em.safetensors. It needs BRAINSEG_DATA and BRAINSEG_CORPUS.
# Its localiser and atlas are the first bundled model's, and its prior network starts from that
# model's network for the structures.
bundled:
  default_model:
    # For each group of heads, its share of the patches: anywhere, and by the deep nuclei.
    supervised:
      steps: 1800
      learning_rate: 0.008
      patches:
        freesurfer: [0.28, 0.17]
        freesurfer_maps: [0.03, 0.04]
        label_maps: [0.40, 0.08]
    self_training:
      steps: 2800
      learning_rate: 0.006
      phantoms: 0.25
      atrophied: 0.5
      flattened: 0.25
      extreme: 0.16
      extreme_from_step: 2050
      nuclei_emphasis: 1.5
      patches:
        freesurfer: [0.12, 0.13]
        fine_t1: [0.15, 0.06]
        coarse_t1: [0.06, 0.01]
        fine_others: [0.06, 0.015]
        coarse_others: [0.10, 0.015]
        label_maps: [0.21, 0.02]
        freesurfer_maps: [0.02, 0.02]
        model_maps: [0.01, 0.01]
    people: {ds002748: 16, ixi_2mm: 16}  # Of the two large sets, evenly spaced.
    weight_cases: 60
    weight_steps: 240
    lesion_steps: 1400
