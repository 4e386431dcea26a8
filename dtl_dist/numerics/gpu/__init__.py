"""The CuPy backend, and the CUDA source that it compiles."""
