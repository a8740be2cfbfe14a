# The trees of boosting-em, whose settings are in boosting-em.yaml. It needs the default model, the
# label maps and the corpus. Copy what this writes into brainseg_torch/bundled/.
bundled:
  boosting:
    simulated_heads: 10
    people: {ds002748: 5, ds000011: 4, ixi_2mm: 4}  # The default model labels their T1 scans.
training:
  voxels: 900000
