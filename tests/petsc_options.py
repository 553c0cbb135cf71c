from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options(**values):
    """Set options, named without their `fem_eig_`, while the body runs."""
    options = PETSc.Options("fem_eig_")
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]
