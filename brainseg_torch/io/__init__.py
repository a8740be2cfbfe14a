"""Images, tables, configs, model files and result folders."""

from brainseg_torch.io.deferred import import_nibabel

import_nibabel()
