"""What stored model files, configs and results need. Only the loader imports it."""
