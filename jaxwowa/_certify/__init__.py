"""Make a solver's answer exact enough for the audit: repair a point, and polish a dual point."""
