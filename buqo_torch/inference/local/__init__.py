"""The local test: a linear question about one place in the image, answered with a proved interval.

A *probe* is the weights w of a question. Its *design* is the image a with Ha ≈ w, and the *defect* is Ha − w.

``pilot`` estimates the whole image once, and ``placement`` chooses from it where and at what scale to ask.
``probes`` gives the weights, ``bounds`` the proof, and ``multiplicity`` the price of having chosen.
``questions`` poses them for a batch of regions, ``answers`` solves for them, and ``case`` judges a region.
"""
