"""From stored rows to measures of performance, each with its Monte Carlo error."""
