"""Large models as small parts that only a few linear constraints hold together."""
