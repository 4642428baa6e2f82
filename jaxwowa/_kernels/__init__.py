"""Array kernels behind one seam: a native back end on CPU, a portable one everywhere."""
