"""The nine tables of Ogryczak and Śliwiński, with our methods on the same instances."""
