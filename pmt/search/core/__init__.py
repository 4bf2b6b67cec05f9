"""What every search uses: a problem for the solver."""
