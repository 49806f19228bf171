"""The way from an op or a module to its kernels. Nothing here is public."""
