"""A network and figures about its operands become loaded code: hints, then C source, then a function to call."""
