"""`python -m train.dqn SYSTEM` is `polling-env train SYSTEM --algo dqn`."""

from train.cli import train_with

if __name__ == "__main__":
    train_with("dqn")
