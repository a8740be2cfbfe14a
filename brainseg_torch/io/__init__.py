"""Images, tables, configs, model files and result folders."""
