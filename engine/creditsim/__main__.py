"""`python -m creditsim`, the same as the command."""

from creditsim.cli import main

main()
