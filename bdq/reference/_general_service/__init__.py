"""M/D/c, two-phase service, and the two-moment approximation."""
