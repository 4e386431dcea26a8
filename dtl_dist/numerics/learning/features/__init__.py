"""The learner of a scale for each feature, with or without a mesh: by the error of sites kriged from the others."""
