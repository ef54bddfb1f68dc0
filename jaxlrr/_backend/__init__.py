"""How the numerical code runs: at once in NumPy, or as a program that JAX traces and compiles."""
