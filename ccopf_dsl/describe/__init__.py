"""Step 1, describe: the immutable values that a study is written in."""
