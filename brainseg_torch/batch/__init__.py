"""Many subjects, on one machine or several."""
