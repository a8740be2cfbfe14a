"""Reading and writing images, tables, configs and result folders."""
