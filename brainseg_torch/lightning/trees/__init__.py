"""Growing trees from histograms."""
