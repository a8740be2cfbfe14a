"""Lightning modules, training data and the head simulator."""
