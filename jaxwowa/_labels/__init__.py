"""Match two lists of labels, for pandas arguments and for files alike."""
