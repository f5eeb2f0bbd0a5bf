"""`python -m train.ppo SYSTEM` is `polling-env train SYSTEM --algo ppo`."""

from train.cli import train_with

if __name__ == "__main__":
    train_with("ppo")
