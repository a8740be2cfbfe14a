"""Quality figures, pictures and pages."""
