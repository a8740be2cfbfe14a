"""Which intensities each class has."""
