# For --config: the same as --method boosting-em.
name: boosting-em
