"""The scalar second-order equation -div(A grad u) + V u = lambda rho u."""
