"""`python -m pysurvdp`."""

from pysurvdp.cli import run

if __name__ == "__main__":
    run()
