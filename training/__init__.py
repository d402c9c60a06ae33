"""Makes the weights of `fault_probability`. It is not part of the wheel."""
