"""The public functions: each broadcasts its arguments, builds a kernel's records and gives it derivatives."""
