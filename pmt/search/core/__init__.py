"""What every search uses: the calls to the solver, shared results, and progress lines."""
