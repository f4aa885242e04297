"""`python -m jaxspec` is the `jaxspec` command."""

from jaxspec.cli.main import main

main()
