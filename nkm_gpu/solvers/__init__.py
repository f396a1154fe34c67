"""The solvers, once for every device, and the paper's conditions."""
