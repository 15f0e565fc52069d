"""The paper's test (arXiv:1803.00889): the MAP, the credible region around it, and the verdict."""
