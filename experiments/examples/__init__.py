"""Three worked examples, each a script that ends in a figure. See docs/examples.md."""
