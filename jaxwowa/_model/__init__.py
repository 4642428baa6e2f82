"""Problems, their canonical form, solutions and certificates. Nothing here solves."""
