"""The Triton kernels, one file for each op. Each has a `forward` and a `backward` launcher."""
