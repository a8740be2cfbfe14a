"""The model as a step of other pipelines: `.torchio`, `.monai`, and the layer `nn.Tissues`."""
