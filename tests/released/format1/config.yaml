method:
  likelihood: {type: gaussian}
  spatial: {type: icm, beta: 1.2, edge_width: 1}
  bias: {type: low_pass, fwhm_mm: 40}
