"""The loss, the penalty and the steps of Adam, on the arrays of one tile."""
