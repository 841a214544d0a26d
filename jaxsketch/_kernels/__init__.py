"""The compiled kernels for a CPU. The JAX form of each algorithm remains its definition."""
