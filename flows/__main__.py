"""`python -m flows`, which `torchrun -m flows` needs, is the `tacet` command."""

from flows.cli import main

if __name__ == "__main__":
    main()
