"""The local test: a linear question about one place in the image, answered with a proved interval.

``pilot`` estimates the whole image once, and ``placement`` chooses from it where and at what resolution to
ask. ``kernels`` gives the question's weights, ``bounds`` the proof, and ``multiplicity`` the price of having
chosen. A ``case`` is one region, and ``examiner`` runs many.
The manual derives the method.
"""
