"""Quality control: the metrics of a segmentation, their limits, and the warnings they raise."""
