"""Vector code across paths, and its machine code. It knows no equation."""
