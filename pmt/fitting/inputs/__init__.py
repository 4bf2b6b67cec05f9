"""Arguments and data, checked and put in the form that a fit uses."""
