"""The project's figures, as PDF and PNG at the width of one column."""
