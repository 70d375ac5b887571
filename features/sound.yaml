# The feature groups of the sound SVM; README.md describes each.
groups: [loudness, timing, spectrum, context]
