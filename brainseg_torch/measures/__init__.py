"""What a study publishes beyond tissues. Each measure reads a tissue result and adds to it."""
