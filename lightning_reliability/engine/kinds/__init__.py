"""Split batches into examples, and collate examples into batches again."""
