# The default model, the ribbon network and the standard surface. It needs BRAINSEG_DATA and
# BRAINSEG_CORPUS.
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
    # The next four train on pairs: a patch in its best scan, and under a worse protocol.
    whole_heads:
      steps: 600
      learning_rate: 0.005
      phantoms: 0.35
      atrophied: 0.5
      flattened: 0.3
      extreme: 0.1
      nuclei_emphasis: 2
      patches:
        freesurfer: [0.2, 0.14]
        fine_t1: [0.2, 0.01]
        coarse_t1: [0.06, 0.01]
        coarse_others: [0.08, 0.01]
        label_maps: [0.13, 0.02]
        freesurfer_maps: [0.01, 0.02]
        brain_maps: [0, 0.11]
    all_heads:
      steps: 1700
      learning_rate: 0.004
      phantoms: 0.35
      atrophied: 0.5
      flattened: 0.3
      extreme: 0.1
      nuclei_emphasis: 2
      patches:
        freesurfer: [0.15, 0.14]
        fine_t1: [0.18, 0.015]
        coarse_t1: [0.04, 0.01]
        fine_others: [0.09, 0.015]
        coarse_others: [0.10, 0.015]
        label_maps: [0.15, 0.02]
        freesurfer_maps: [0.01, 0.02]
        brain_maps: [0, 0.10]
    label_fusion:
      steps: 3800
      learning_rate: 0.004
      phantoms: 0.35
      atrophied: 0.5
      flattened: 0.3
      extreme: 0.1
      dilated: 0.55
      fading: 0.15
      dura: [0.75, 0]
      nuclei_emphasis: 2
      patches:
        freesurfer: [0.15, 0.03]
        fine_t1: [0.17, 0.16]
        coarse_t1: [0.04, 0.01]
        fine_others: [0.08, 0.015]
        coarse_others: [0.07, 0.015]
        label_maps: [0.21, 0.01]
        model_maps: [0, 0.02]
        brain_maps: [0, 0.02]
    refinement:
      steps: 7000
      learning_rate: 0.004
      phantoms: 0.35
      atrophied: 0.5
      flattened: 0.35
      extreme: 0.1
      dilated: 0.55
      fading: 0.15
      dura: [0.75, 0]
      low_contrast: 0.3
      recontrasted: 0.2
      shaded: 0.15
      free_outline: true
      nuclei_emphasis: 2
      patches:
        freesurfer: [0.14, 0.04]
        fine_t1: [0.23, 0.14]
        coarse_t1: [0.05, 0.01]
        fine_others: [0.06, 0.01]
        coarse_others: [0.06, 0.01]
        label_maps: [0.20, 0.01]
        model_maps: [0, 0.01]
        brain_maps: [0, 0.03]
    # How many people of the two large sets, evenly spaced.
    people: {ds002748: 16, ixi_2mm: 16}
    paired_people: {ds002748: 8, ixi_2mm: 10}
    fused_people: {ds002748: 24, ixi_2mm: 20}
    refinement_people: {ds002748: 28, ixi_2mm: 22}
    weight_cases: 90
    weight_steps: 280
    lesion_steps: 1400
    ribbon_steps: 800
