"""N4 + Atropos as one process: peer.py SCAN MASK LABELS."""

import sys

import ants

scan, mask = ants.image_read(sys.argv[1]), ants.image_read(sys.argv[2])
corrected = ants.n4_bias_field_correction(scan, mask)
found = ants.atropos(a=corrected, x=mask, i="kmeans[3]", m="[0.2,1x1x1]", c="[5,0]")
ants.image_write(found["segmentation"], sys.argv[3])
