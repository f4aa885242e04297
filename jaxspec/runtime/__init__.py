"""How the code runs on JAX: pytrees, precision, batches and limits. No mathematics."""
