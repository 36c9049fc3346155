"""`python -m tacet_demucs`, which `torchrun -m` needs, is the `tacet` command."""

from tacet_demucs.flows.cli import main  # type: ignore[import-not-found]

if __name__ == "__main__":
    main()
