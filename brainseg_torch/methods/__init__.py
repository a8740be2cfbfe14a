"""One short composition of stages per paper."""
