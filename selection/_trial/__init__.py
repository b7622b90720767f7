"""Which mirrors to try, and what their rates say of shared links."""
