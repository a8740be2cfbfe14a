"""Reading and writing images, tables, configs and result folders."""

from brainseg_torch.io.deferred import import_nibabel

import_nibabel()
