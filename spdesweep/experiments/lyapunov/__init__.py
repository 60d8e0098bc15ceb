"""The top Lyapunov exponent of a scheme and of its system of SDEs."""
