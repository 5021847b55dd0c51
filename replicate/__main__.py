"""`python -m replicate`."""

from replicate.tuning import tune_this_process

if __name__ == "__main__":
    tune_this_process()

    from replicate.cli.app import main

    raise SystemExit(main())
