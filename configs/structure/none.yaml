# Compute the MAP alone.
kind: none
