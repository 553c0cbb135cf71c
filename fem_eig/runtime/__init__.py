"""What every layer needs from the process: the FEniCSx stack, MPI, compilers, memory, progress."""
