"""Where code runs, and in what precision: on the host, in threads, or over batches and devices."""
