"""Steps for torchio and MONAI pipelines. Import `.torchio` or `.monai`."""
