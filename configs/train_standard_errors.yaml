# The laws of the standard errors, for the bundled model. It needs BRAINSEG_DATA and BRAINSEG_CORPUS.
bundled:
  standard_errors:
    whole_heads:
      scans: ds000011/*_T1w.nii.gz
      people: 3
      protocols: [same, same, noisy, flat, fine, coarse, thick, shaded, turned, stripped]
      measure: structures
      change: true
    stripped_heads:
      scans: ds002748/*_T1w.nii.gz
      people: 2
      protocols: [same, same, same, noisy, coarse]
      measure: structures
      change: true
    surfaces:
      scans: ds000011/sub-1*_T1w.nii.gz
      people: 1
      protocols: [same, same, noisy, coarse, thick, turned, stripped]
      measure: cortex
    stripped_surfaces:
      scans: ds002748/sub-03_T1w.nii.gz
      people: 1
      protocols: [same, same, fine]
      measure: cortex
    lesions:
      scans: lesions/P1?_visit1_FLAIR.nii.gz
      people: 2
      protocols: [same, same, noisy, thick]
      measure: lesions
