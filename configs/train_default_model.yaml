# The default model. It needs BRAINSEG_DATA, BRAINSEG_CORPUS and a clone with its history.
bundled:
  default_model:
    # The commit whose default model labels the real heads, and gives every part its first weights.
    start: 2ce9fd2
    # Of the two large sets, every so many people.
    people: {ds002748: 4, ixi_2mm: 4}
    # A round's `pairs` has, for each kind of pair and group of heads, its share of the steps: cut
    # anywhere, and by the deep nuclei.
    rounds:
      tissues:
        steps: 1250
        decay_steps: 4400
        learning_rate: 0.005
        context: false
        outline_weight: 0.25
        pairs:
          protocols:
            freesurfer: [0.035, 0.025]
            fine_t1: [0.09, 0.045]
            coarse_t1: [0.04, 0.01]
            fine_others: [0.015, 0.005]
            coarse_others: [0.035, 0.005]
            label_maps: [0.055, 0.005]
            brain_maps: [0, 0.005]
          anatomies:
            freesurfer: [0.03, 0.04]
            fine_t1: [0.09, 0.07]
            coarse_t1: [0.025, 0.005]
            label_maps: [0.03, 0.01]
          pathologies:
            gliomas: [0.025, 0.06]
            freesurfer: [0.025, 0.01]
            fine_t1: [0.085, 0.025]
            coarse_t1: [0.035, 0.005]
            fine_others: [0.01, 0]
            coarse_others: [0.02, 0]
            label_maps: [0.025, 0.005]
      pathology:
        steps: 2500
        decay_steps: 2500
        learning_rate: 0.005
        context: true
        outline_weight: 0.5
        pairs:
          protocols:
            freesurfer: [0.03, 0.02]
            fine_t1: [0.065, 0.03]
            coarse_t1: [0.035, 0.01]
            fine_others: [0.01, 0.005]
            coarse_others: [0.025, 0.005]
            label_maps: [0.04, 0.005]
          anatomies:
            freesurfer: [0.02, 0.04]
            fine_t1: [0.05, 0.06]
            coarse_t1: [0.015, 0.005]
            label_maps: [0.015, 0.005]
          pathologies:
            gliomas: [0.02, 0.08]
            freesurfer: [0.015, 0.01]
            fine_t1: [0.085, 0.025]
            coarse_t1: [0.03, 0.005]
            fine_others: [0.01, 0]
            coarse_others: [0.025, 0]
            label_maps: [0.01, 0]
          skulls:
            freesurfer: [0.04, 0.015]
            whole_t1: [0.065, 0.025]
            coarse_t1: [0.025, 0.005]
            label_maps: [0.025, 0]
      single_changes:
        steps: 3300
        decay_steps: 3300
        learning_rate: 0.004
        fresh: true
        context: true
        outline_weight: 0.4
        pairs:
          protocols:
            freesurfer: [0.015, 0.025]
            fine_t1: [0.025, 0.025]
            coarse_t1: [0.02, 0.005]
            fine_others: [0.005, 0.005]
            coarse_others: [0.03, 0.005]
            label_maps: [0.025, 0]
          stripping:
            freesurfer: [0.02, 0.005]
            whole_t1: [0.035, 0.005]
            coarse_t1: [0.015, 0]
          contrasts:
            freesurfer: [0.025, 0.01]
            whole_t1: [0.04, 0.01]
          shading:
            freesurfer: [0.005, 0.005]
            fine_t1: [0.01, 0.005]
            coarse_t1: [0.01, 0]
          voxels:
            freesurfer: [0.005, 0.02]
            fine_t1: [0.015, 0.035]
          anatomies:
            freesurfer: [0.015, 0.035]
            fine_t1: [0.03, 0.055]
            coarse_t1: [0.01, 0.005]
            label_maps: [0.01, 0]
          gaps:
            freesurfer: [0.02, 0]
            whole_t1: [0.03, 0]
            coarse_t1: [0.01, 0]
          vessels:
            freesurfer: [0, 0.015]
            fine_t1: [0, 0.015]
          marrow:
            freesurfer: [0.005, 0]
            whole_t1: [0.015, 0]
          pathologies:
            gliomas: [0.015, 0.055]
            freesurfer: [0.01, 0.005]
            fine_t1: [0.04, 0.015]
            coarse_t1: [0.015, 0]
            coarse_others: [0.02, 0]
            label_maps: [0.005, 0]
          scars:
            fine_t1: [0.03, 0]
            fine_others: [0.01, 0]
            coarse_others: [0.005, 0]
          skulls:
            freesurfer: [0.015, 0.01]
            whole_t1: [0.025, 0.02]
            coarse_t1: [0.01, 0]
            label_maps: [0.005, 0]
      volumes:
        steps: 4400
        decay_steps: 4400
        learning_rate: 0.003
        context: true
        outline_weight: 0.3
        volume_weight: 1.5
        pairs:
          protocols:
            freesurfer: [0.01, 0.03]
            fine_t1: [0.02, 0.02]
            coarse_t1: [0.015, 0.005]
            fine_others: [0.005, 0.005]
            coarse_others: [0.03, 0.005]
            label_maps: [0.02, 0]
          stripping:
            freesurfer: [0.035, 0.005]
            whole_t1: [0.05, 0.005]
            coarse_t1: [0.005, 0]
          contrasts:
            freesurfer: [0.035, 0.01]
            whole_t1: [0.04, 0.005]
          shading:
            freesurfer: [0.005, 0.005]
            fine_t1: [0.02, 0.005]
            coarse_t1: [0.005, 0]
          voxels:
            freesurfer: [0.01, 0.02]
            fine_t1: [0.02, 0.025]
          anatomies:
            freesurfer: [0.02, 0.06]
            fine_t1: [0.045, 0.075]
            coarse_t1: [0.025, 0.005]
            label_maps: [0.01, 0]
          gaps:
            freesurfer: [0.035, 0]
            whole_t1: [0.04, 0]
            coarse_t1: [0.01, 0]
          vessels:
            freesurfer: [0, 0.03]
            fine_t1: [0, 0.025]
          marrow:
            freesurfer: [0.005, 0]
            whole_t1: [0.01, 0]
          pathologies:
            gliomas: [0.01, 0.045]
            freesurfer: [0.01, 0.005]
            fine_t1: [0.03, 0.01]
            coarse_t1: [0.01, 0]
            coarse_others: [0.015, 0]
            label_maps: [0.005, 0]
          scars:
            fine_t1: [0.015, 0]
            fine_others: [0.005, 0]
            coarse_others: [0.005, 0]
          skulls:
            freesurfer: [0.025, 0.01]
            whole_t1: [0.025, 0.015]
            coarse_t1: [0.01, 0]
    context_pairs: 2400
    context_steps: 6500
    weight_cases: 65
    weight_steps: [520, 500]  # Of the labels, and of the unmixing.
    lesion_steps: 600
