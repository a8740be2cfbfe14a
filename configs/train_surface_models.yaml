# The ribbon network and the standard surface. It needs what train_default_model needs.
bundled:
  surfaces:
    start: 2ce9fd2  # The commit whose default model segments the heads.
    ribbon_steps: 800
